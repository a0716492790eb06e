import pytest
import rasterio
import tifffile
from rasterio.transform import Affine

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.storage import parse
from tests.formats.tiff.samples import TRANSFORM, convert, geotiff, noise, opened


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.tif", {"profile": "baseline"}), ("a.png", {"driver": "PNG"}), ("a.jpg", {"driver": "JPEG"})],
)
def test_what_gdal_keeps_in_aux_xml_reaches_the_output(tmp_path, name, options):
    geotiff(tmp_path / name, noise((1, 8, 8), "u1"), nodata=200, **options).close()
    assert parse(tmp_path / f"{name}.aux.xml") in open_source(str(tmp_path / name)).files
    convert(tmp_path / name, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert (dataset.crs.to_epsg(), dataset.transform) == (32633, TRANSFORM)
        assert dataset.nodata == 200 or name == "a.png"


def test_a_world_file_gives_gdals_transform(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    (tmp_path / "a.tfw").write_text("2\r\n0.5\r\n0.25\r\n-3\r\n1000\r\n2000\r\n")
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert (
            Affine.from_gdal(*opened(tmp_path / "a.tif").metadata.georeference.transform) == dataset.transform
        )


@pytest.mark.parametrize("name", ["a.tfw", "a.tif.aux.xml", "a.tif.msk"])
def test_a_broken_sidecar_is_named(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    (tmp_path / name).write_text("1 2 <")
    with pytest.raises(InputError, match=name):
        open_source(str(tmp_path / "a.tif"))


def test_a_mask_of_another_size_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    tifffile.imwrite(tmp_path / "a.tif.msk", noise((8, 9), "u1"))
    with pytest.raises(InputError, match=r"shape \(8, 9\)"):
        open_source(str(tmp_path / "a.tif"))


def test_a_sidecar_that_is_not_read_is_named_in_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)))
    (tmp_path / "a.RPB").write_text("satId = 1;")
    assert ".rpb" in convert(tmp_path / "a.tif", tmp_path / "out.tif")[0].lower()
