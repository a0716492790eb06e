import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from pipeline.errors import InputError
from pipeline.formats import open_source
from tests.formats.tiff.samples import TRANSFORM, geotiff, grey_page, handmade, noise, opened, pixels_of

RAMP = np.arange(256)
GREY = np.stack([RAMP] * 3)


@pytest.mark.parametrize(
    "table",
    [
        GREY,
        255 - GREY,
        GREY * [[0], [1], [0]],
        np.clip(3 * GREY - [[0], [255], [510]], 0, 255),
        np.hstack([[[0], [0], [255]], GREY[:, 1:-1], [[255], [0], [0]]]),
    ],
    ids=["grey", "inverted", "green", "hot", "hilo"],
)
def test_a_display_table_leaves_the_pixels_intensities(tmp_path, table):
    array = noise((8, 8), "u1")
    tifffile.imwrite(tmp_path / "a.tif", array, colormap=(table * 257).astype("u2"))
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.tif")), array)


@pytest.mark.parametrize(
    ("array", "options", "reason"),
    [
        (noise((8, 8), "u1"), {"colormap": noise((3, 256)) * 500}, "palette.*expand"),
        (noise((8, 8), "u1"), {"colormap": (noise((3, 256)) * 500 * (RAMP < 3)).astype("u2")}, "classes"),
        (noise((8, 8)) > 50, {}, "bilevel"),
        (noise((8, 8), "c8"), {}, "complex.*amplitude"),
        (noise((8, 8, 3), "u1"), {"photometric": "cielab"}, "CIELAB"),
        (noise((8, 8)), {"photometric": "cfa"}, "CFA"),
    ],
)
def test_values_that_are_not_intensities_are_refused_with_the_reason(tmp_path, array, options, reason):
    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    with pytest.raises(InputError, match=reason):
        open_source(str(tmp_path / "a.tif"))


def test_an_unknown_compression_is_refused_on_opening(tmp_path):
    handmade(tmp_path / "a.tif", [grey_page(noise((4, 4)), {259: 32809})])
    with pytest.raises(InputError, match="compression THUNDERSCAN"):
        open_source(str(tmp_path / "a.tif"))


@pytest.mark.parametrize(
    ("options", "colour", "alpha"),
    [
        ({"photometric": "rgb"}, True, 3),
        ({"photometric": "rgb", "extrasamples": [0]}, True, None),
        ({"photometric": "minisblack", "extrasamples": [0, 0, 2]}, False, 3),
        ({"photometric": "separated"}, False, None),
    ],
)
def test_a_fourth_sample_is_alpha_only_if_the_file_says_so(tmp_path, options, colour, alpha):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8, 4)), planarconfig="contig", **options)
    image = opened(tmp_path / "a.tif")
    assert (image.colour, image.alpha) == (colour, alpha)


def test_bands_that_gdal_calls_red_green_and_blue_are_colour(tmp_path):
    with geotiff(tmp_path / "a.tif", noise((4, 8, 8)), photometric="minisblack") as dataset:
        dataset.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.undefined]
    assert opened(tmp_path / "a.tif").colour


@pytest.mark.parametrize(
    ("dtype", "stored", "nodata"),
    [
        ("f4", "-3.40282265508890445e+38", float(np.float32(-3.4028227e38))),
        ("f4", "-9999,9", float(np.float32(-9999.9))),
        ("f4", "-1.#QNAN", np.nan),
        ("u1", "-9999", None),
        ("i2", "-32768.0", -32768),
        ("u8", "18446744073709551615", 2**64 - 1),
    ],
)
def test_nodata_is_the_value_that_pixels_hold(tmp_path, caplog, dtype, stored, nodata):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8), dtype), extratags=[(42113, "s", 0, stored, True)])
    np.testing.assert_equal(opened(tmp_path / "a.tif").nodata, nodata)
    assert not caplog.records


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_masks_are_read_from_the_file_or_beside_it(tmp_path, internal, interleave):
    valid = noise((40, 50)) > 30
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        geotiff(tmp_path / "a.tif", noise((3, 40, 50)), interleave=interleave) as dataset,
    ):
        dataset.write_mask(valid)
        dataset.build_overviews([2])
    source = open_source(str(tmp_path / "a.tif"))
    (image,) = source.images
    box = tuple({"Y": slice(3, 30), "X": slice(9, 50), "S": slice(1, 3)}[letter] for letter in image.axes)
    mask = np.broadcast_to(image.valid[box], image.pixels[box].shape)
    np.testing.assert_array_equal(mask.take(1, image.axes.index("S")), valid[3:30, 9:])
    assert len(source.files) == 2 - internal
    if not internal:
        with pytest.raises(InputError, match="mask of another image"):
            open_source(source.files[1])


@pytest.mark.parametrize("transform", [TRANSFORM, Affine(28, 10, 500_000, 9, -27, 4_000_000)])
@pytest.mark.parametrize("anchor", ["Area", "Point"])
def test_the_transform_is_gdals(tmp_path, transform, anchor):
    with geotiff(tmp_path / "a.tif", noise((1, 8, 8)), transform=transform) as dataset:
        dataset.update_tags(AREA_OR_POINT=anchor)
    georeference = opened(tmp_path / "a.tif").metadata.georeference
    assert georeference.crs == "EPSG:32633"
    assert georeference.transform == pytest.approx(transform.to_gdal(), abs=1e-6)
