import numpy as np
import pytest
import tifffile
from PIL import Image

from benchmarks.library_files import write_raster
from pipeline.errors import InputError
from pipeline.formats import default_output, open_source
from pipeline.formats.numbering import doubts
from tests.formats.fields.checks import draw, read_back, steps

PLANES = draw((4, 7, 9))


def save(folder, names, **options):
    for name, plane in zip(names, PLANES, strict=False):
        tifffile.imwrite(folder / name, plane, **options)


def test_a_folder_is_one_stack_in_natural_order_without_its_other_files(tmp_path):
    notes = {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um"}}
    save(tmp_path, ["z8.tif", "z9.tif", "z10.tif", "z11.tif"], **notes)
    save(tmp_path, ["z8.denoised.tif", ".z12.tif", "notes.txt"])
    image = read_back(tmp_path, PLANES, "ZYX")
    assert (steps(image)["X"], image.assumptions) == ((0.5, "micrometer"), ())


def test_a_pattern_picks_files_and_names_the_output(tmp_path):
    for number, plane in enumerate(draw((3, 7, 9, 3), "u1")):
        Image.fromarray(plane).save(tmp_path / f"cell_t{number}.png")
    save(tmp_path, ["dark.tif"])
    assert read_back(tmp_path / "cell_*.png", draw((3, 7, 9, 3), "u1"), "TYXS").colour
    assert default_output(open_source(str(tmp_path / "cell_*.png"))).name == "cell.denoised.zarr"
    with pytest.raises(InputError, match="matches no file"):
        open_source(str(tmp_path / "*.czi"))


def test_names_that_count_along_two_axes_give_both(tmp_path):
    save(tmp_path, ["a_t1_ch0.tif", "a_t1_ch1.tif", "a_t2_ch0.tif", "a_t2_ch1.tif"])
    read_back(tmp_path, PLANES.reshape(2, 2, 7, 9), "TCYX")


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        ("t008 t009 t011", "numbering: t010."),
        ("a0 a10 a20 a40", "numbering: a30."),
        ("t1_c1 t1_c2 t2_c1", "numbering: t2_c2."),
        ("dark1 scan1 scan2", '"FOLDER/scan*"'),
        ("a0 a10 a20", None),
        ("at1000 at1103 at1201", None),
        ("2020-01-31 2020-02-01 2020-02-02", None),
    ],
)
def test_only_a_real_gap_or_a_stray_name_is_a_doubt(names, doubt):
    found = list(doubts(names.split()))
    assert doubt in found[0] if doubt else not found


def test_files_that_make_no_stack_are_named(tmp_path):
    save(tmp_path, ["t1.tif", "t2.tif"])
    tifffile.imwrite(tmp_path / "t3.tif", PLANES[0, :5])
    with pytest.raises(InputError, match=r"t3\.tif is 5 × 9 .* t1\.tif is 7 × 9 .*batch"):
        open_source(str(tmp_path))
    for name, crs in (("map1.tif", "EPSG:32633"), ("map2.tif", "EPSG:32634")):
        write_raster(tmp_path / name, np.ones((1, 7, 9), "u1"), "GTiff", crs=crs)
    with pytest.raises(InputError, match="place on the map"):
        open_source(str(tmp_path / "map?.tif"))
