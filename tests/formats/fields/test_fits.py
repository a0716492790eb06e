import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests.formats.fields.checks import assert_holds, draw, images, read_back, steps
from tests.formats.tiff.samples import convert

WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 250.4, "CD1_1": -3 / 3600, "CD2_1": 4 / 3600}


def validated(path, **options):
    hdus = fits.open(path, checksum=True, memmap=False, **options)
    hdus.verify("exception")
    return hdus


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "u8", "f4"])
def test_each_type_comes_back_with_its_header(tmp_path, dtype):
    header = fits.Header(WCS | {"CTYPE3": "WAVE", "OBJECT": "M13 " * 30, "HISTORY": "flat-fielded"})
    name = "a.fits.gz" if dtype == "u2" else "a.fits"
    fits.writeto(tmp_path / name, draw((3, 7, 9), dtype), header, checksum=True)
    assert steps(read_back(tmp_path / name, draw((3, 7, 9), dtype), "CYX")) == {"X": (5, "arcsecond")}
    assert convert(tmp_path / name, tmp_path / "b.fits") == []
    with validated(tmp_path / "b.fits") as (hdu,):
        np.testing.assert_array_equal(hdu.data, draw((3, 7, 9), dtype))
        assert all(hdu.header[key] == pytest.approx(value) for key, value in WCS.items())
        assert (hdu.header["OBJECT"], hdu.header["HISTORY"][0]) == (header["OBJECT"], "flat-fielded")
        assert "CHECKSUM" not in hdu.header


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u2", {}),
        ("i4", {"compression_type": "GZIP_2", "tile_shape": (2, 8, 8)}),
        ("f4", {"quantize_method": 1, "dither_seed": 3}),
    ],
)
def test_compressed_tiles_read_as_in_astropy(tmp_path, dtype, options):
    fits.CompImageHDU(draw((3, 20, 30), dtype), fits.Header(WCS), **options).writeto(tmp_path / "a.fz")
    read_back(tmp_path / "a.fz", fits.getdata(tmp_path / "a.fz"), "ZYX")
    convert(tmp_path / "a.fz", tmp_path / "b.fits")
    with validated(tmp_path / "b.fits") as (_, hdu):
        np.testing.assert_array_equal(hdu.data, fits.getdata(tmp_path / "a.fz"))


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_scaled_values_and_blanks_mean_the_same_in_the_output(tmp_path, dtype):
    hdu = fits.PrimaryHDU(draw((7, 9), "i2"))
    hdu.header.update(BSCALE=0.5, BZERO=100, BLANK=int(hdu.data[2, 3]), BUNIT="Jy")
    hdu.writeto(tmp_path / "a.fits")
    image = read_back(tmp_path / "a.fits", draw((7, 9), "i2"), "YX")
    assert (image.nodata, image.metadata.channels[0].unit) == (draw((7, 9), "i2")[2, 3], "Jy")
    convert(tmp_path / "a.fits", tmp_path / "b.fits", dtype)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits"), fits.getdata(tmp_path / "a.fits"))
    assert np.isnan(fits.getdata(tmp_path / "b.fits")[2, 3])


def test_science_hdus_are_series_and_the_rest_is_copied_to_fits(tmp_path):
    names = ["SCI", "ERR", "DQ", "SCI"]
    arrays = [fits.ImageHDU(draw((7, 9), "f4", seed), name=name) for seed, name in enumerate(names)]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")
    fits.HDUList([fits.PrimaryHDU(), *arrays, table]).writeto(tmp_path / "a.fits")
    for image, seed in zip(images(tmp_path / "a.fits"), (0, 3), strict=True):
        assert_holds(image, draw((7, 9), "f4", seed), "YX")
    assert "HDU 2 ERR; HDU 3 DQ; HDU 5 STARS" in convert(tmp_path / "a.fits", tmp_path / "b.ome.zarr")[0]
    assert convert(tmp_path / "a.fits", tmp_path / "b.fits") == []
    with validated(tmp_path / "b.fits") as written:
        assert [hdu.name for hdu in written] == ["PRIMARY", *names, "STARS"]
        for hdu, given in zip(written[1:], [*arrays, table], strict=True):
            np.testing.assert_array_equal(hdu.data, given.data)


def test_a_tiffs_pixel_size_becomes_a_linear_wcs(tmp_path):
    notes = {"axes": "YXS", "PhysicalSizeX": 0.25}
    tifffile.imwrite(tmp_path / "a.ome.tif", draw((7, 9, 3)), photometric="rgb", metadata=notes)
    convert(tmp_path / "a.ome.tif", tmp_path / "b.fits")
    with validated(tmp_path / "b.fits") as (hdu,):
        np.testing.assert_array_equal(hdu.data, np.moveaxis(draw((7, 9, 3)), -1, 0))
        assert (hdu.header["CDELT1"], hdu.header["CUNIT1"]) == (0.25, "um")
