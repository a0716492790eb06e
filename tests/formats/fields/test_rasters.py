import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil

from benchmarks.library_files import write_envi, write_raster
from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats import open_source
from tests.formats.fields.checks import draw, read_back
from tests.formats.tiff.samples import convert

LOSSLESS = {"reversible": True, "quality": 100}


@pytest.mark.parametrize(("interleave", "dtype"), [("bsq", ">i2"), ("bil", "u2"), ("bip", ">f4")])
@pytest.mark.parametrize("name", ["a.raw", "a.hdr"])
def test_envi_is_read_in_each_interleave_and_byte_order(tmp_path, interleave, dtype, name):
    write_envi(tmp_path / "a.raw", draw((5, 7, 9), dtype), interleave, offset=13)
    read_back(tmp_path / name, draw((5, 7, 9), dtype), "CYX")


@pytest.mark.parametrize(("name", "driver"), [("a.img", "ENVI"), ("a.jp2", "JP2OpenJPEG"), ("a.vrt", "VRT")])
def test_georeferencing_and_band_metadata_reach_a_geotiff(tmp_path, name, driver):
    write_raster(tmp_path / "a.tif", draw((2, 40, 50), "i2"), "GTiff", nodata=-5)
    with rasterio.open(tmp_path / "a.tif", "r+") as dataset:
        dataset.descriptions, dataset.scales = ("red", "infrared"), (0.5, 2)
    options = LOSSLESS | {"blockxsize": 32, "blockysize": 32} if name == "a.jp2" else {}
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / name, driver, **options)
    read_back(tmp_path / name, draw((2, 40, 50), "i2"), "CYX")
    convert(tmp_path / name, tmp_path / "b.tif")
    with rasterio.open(tmp_path / name) as given, rasterio.open(tmp_path / "b.tif") as written:
        for field in ("crs", "transform", "nodata", "descriptions", "scales"):
            assert getattr(written, field) == getattr(given, field)
        np.testing.assert_array_equal(written.read(), given.read())


def test_jpeg_2000_is_grey_or_colour_in_a_box_or_bare(tmp_path):
    grey, colour = draw((20, 30)) >> 4, draw((20, 30, 3), "u1")
    (tmp_path / "a.j2k").write_bytes(imagecodecs.jpeg2k_encode(grey, codecformat="j2k", bitspersample=12))
    assert read_back(tmp_path / "a.j2k", grey, "YX").metadata.significant_bits == 12
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(colour, codecformat="jp2"))
    image = read_back(tmp_path / "a.jp2", np.moveaxis(colour, -1, 0), "SYX")
    assert image.colour


def test_jpeg_2000_in_one_tile_counts_its_whole_file_and_is_refused_past_the_limit(tmp_path, monkeypatch):
    for name, side in {"whole.jp2": 4096, "tiled.jp2": 1024}.items():
        tiles = {"blockxsize": side, "blockysize": 32, "reversible": True, "quality": 100}
        write_raster(tmp_path / name, draw((1, 32, 4096)), "JP2OpenJPEG", **tiles)
    whole, tiled = (open_source(str(tmp_path / name)).images[0] for name in ("whole.jp2", "tiled.jp2"))
    size = (tmp_path / "whole.jp2").stat().st_size
    assert whole.read_bytes - tiled.read_bytes > size
    monkeypatch.setattr("pipeline.formats.pieces.SEGMENT_LIMIT", size - 1)
    assert open_source(str(tmp_path / "tiled.jp2")).images
    with pytest.raises(InputError, match="smaller tiles"):
        open_source(str(tmp_path / "whole.jp2"))


def test_the_sources_of_a_vrt_count_as_input_and_must_be_there(tmp_path):
    write_raster(tmp_path / "a.tif", draw((1, 20, 30)), "GTiff")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.vrt", "VRT")
    assert [file.name for file in open_source(str(tmp_path / "a.vrt")).files] == ["a.vrt", "a.tif"]
    (tmp_path / "a.tif").unlink()
    with pytest.raises(IncompleteSetError, match=r"a\.tif"):
        open_source(str(tmp_path / "a.vrt"))
