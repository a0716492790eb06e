import numpy as np
import pytest
import tifffile
import zarr

from pipeline.errors import InputError
from pipeline.formats import Target, check_output, default_output, is_image, open_source
from pipeline.image import Source
from pipeline.storage import parse
from tests.formats.tiff.samples import convert, noise, opened, pixels_of


@pytest.mark.parametrize("name", ["A.TIF", "my 細胞 µ.tiff", "no suffix", "wrong.png", "a[1]*::b.tif"])
def test_the_content_picks_the_reader_whatever_the_name(tmp_path, name):
    tifffile.imwrite(tmp_path / name, noise((8, 8)))
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / name)), noise((8, 8)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"II*\0", "truncated"),
        (b"II*\0\0\0\0\0", "truncated"),
        (b"some words", "in no format that tiledenoise reads"),
        (b"GIF89a", "GIF.*vips"),
        (b"II*\0" + bytes(124) + b"DICM", "(truncated|pydicom)"),
        (b"version https://git-lfs.example/spec/v1", "git lfs pull"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.tif").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.tif .*{message}"):
        open_source(str(tmp_path / "a.tif"))


@pytest.mark.parametrize(("path", "message"), [("", "no input"), ("nowhere://a.tif", "nowhere")])
def test_a_path_that_leads_nowhere_is_refused(path, message):
    with pytest.raises(InputError, match=f"(?i){message}"):
        open_source(path)


def test_a_folder_that_is_no_store_is_refused_and_never_overwritten(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    (tmp_path / "notes.tif").write_text("words")
    zarr.create_array(tmp_path / "a.zarr", data=noise((8, 8)))
    assert [is_image(parse(tmp_path / name)) for name in ("", "a.tif", "notes.tif", "a.zarr")] == [0, 1, 0, 1]
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="empty"):
        open_source(str(tmp_path / "empty"))


@pytest.mark.parametrize(
    ("path", "ome", "output"),
    [
        ("d.1/big.TIF", False, "d.1/big.denoised.zarr"),
        ("scan.v2.ome.tiff", True, "scan.v2.denoised.ome.zarr"),
        ("plate.ome.zarr/", True, "plate.denoised.ome.zarr"),
        ("ice.zarr.zip", False, "ice.denoised.zarr"),
        ("d.x/frame.001", False, "d.x/frame.001.denoised.zarr"),
        ("memory://bucket/a.svs", False, "memory://bucket/a.denoised.zarr"),
    ],
)
def test_the_default_output_lies_beside_the_input(path, ome, output):
    assert default_output(Source(parse(path), (), (), ome=ome)).text == output


def test_the_outputs_suffix_picks_its_format_in_any_case(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    convert(tmp_path / "a.tif", tmp_path / "B.OME.TIFF")
    assert open_source(str(tmp_path / "B.OME.TIFF")).ome
    with pytest.raises(InputError, match=r"\.zarr, \.ome\.zarr, \.tif, \.ome\.tif, .* or \.fits"):
        check_output(open_source(str(tmp_path / "a.tif")), Target(parse("b.png")))


def test_axes_say_whether_three_channels_are_colour(tmp_path):
    tifffile.imwrite(tmp_path / "rgb.tif", noise((8, 9, 3)))
    tifffile.imwrite(tmp_path / "stack.tif", noise((3, 8, 9)), photometric="minisblack")
    assert not opened(tmp_path / "rgb.tif", axes="YXC").colour
    assert opened(tmp_path / "stack.tif", axes="syx").colour
    assert not opened(tmp_path / "stack.tif", axes="ZYX").colour


def test_swapping_the_names_of_axes_does_not_make_seconds_a_depth(tmp_path):
    notes = {"axes": "TYX", "finterval": 2, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 8, 9)), imagej=True, resolution=(2, 2), metadata=notes)
    axes = opened(tmp_path / "a.tif", axes="ZYX").metadata.axes
    assert (axes["Z"].unit, axes["X"].spacing) == (None, 0.5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"axes": "ZYX"}, "names 3 axes, but the image has 2"),
        ({"axes": "YY"}, "distinct letters"),
        ({"series": 1}, "has 1 series"),
        ({"series": -1}, "has 1 series"),
        ({"nodata": -1}, "uint16"),
        ({"nodata": 0.5}, "uint16"),
        ({"nodata": float("nan")}, "uint16"),
    ],
)
def test_an_override_that_does_not_fit_is_refused(tmp_path, overrides, message):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    with pytest.raises(InputError, match=message):
        open_source(str(tmp_path / "a.tif"), **overrides)


def test_nodata_overrides_the_files_own(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)), extratags=[(42113, "s", 0, "0", True)])
    assert opened(tmp_path / "a.tif", nodata=7.0).nodata == 7
