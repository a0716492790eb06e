import numpy as np
import pytest

from pipeline.image import Image
from pipeline.image.planes import channel_groups, from_planes, read_planes, stored_nodata, to_planes, whole


def image_of(array, axes, **fields):
    return Image(array, array.shape, array.dtype, axes, **fields)


def test_any_axis_order_becomes_planes_of_channels_and_comes_back():
    array = np.random.default_rng(0).integers(0, 999, (2, 5, 3, 4, 6, 2), dtype=np.uint16)
    image = image_of(array, "SXTCYZ")
    planes = read_planes(image, whole(image))
    assert planes.shape == (6, 8, 6, 5)
    assert planes[2 * 2 + 1, 3 * 2 + 1, 4, 2] == array[1, 2, 2, 3, 4, 1]
    assert np.array_equal(from_planes(image, to_planes(image, array), whole(image)), array)


def test_every_kind_of_invalid_pixel_becomes_nan():
    array = np.array([[1, np.nan, np.inf, -np.inf, -9999, 6, 7]], np.float16)
    mask = np.array([[1, 1, 1, 1, 1, 0, 1]], bool)
    image = image_of(array, "YX", nodata=-9999, valid=mask)
    assert np.isfinite(read_planes(image, whole(image))).ravel().tolist() == [1, 0, 0, 0, 0, 0, 1]


def test_alpha_is_left_out_and_masks_a_box_that_does_not_hold_it():
    array = np.full((1, 2, 4), 9, np.uint8)
    array[0, 1, 3] = 0
    image = image_of(array, "YXS", colour=True, alpha=3)
    assert read_planes(image, whole(image)).shape == (1, 3, 1, 2)
    green = read_planes(image, (slice(0, 1), slice(0, 2), slice(1, 2)))
    assert np.array_equal(green, [[[[9, np.nan]]]], equal_nan=True)


def test_colour_is_one_group_and_other_bands_are_alone():
    image = image_of(np.zeros((2, 1, 1, 5)), "CYXS", colour=True, alpha=3)
    assert channel_groups(image) == [(0, 1, 2), (3,), (4, 5, 6), (7,)]


@pytest.mark.parametrize(
    ("nodata", "dtype", "expected"),
    [
        (-9999, "uint8", None),
        (0.5, "int16", None),
        (np.nan, "int16", None),
        (-1e300, "float32", None),
        (float(2**64 - 1), "uint64", 2**64 - 1),
        (-3.4028235e38, "float32", np.finfo("float32").min),
    ],
)
def test_nodata_is_only_a_value_that_the_type_can_hold(nodata, dtype, expected):
    assert stored_nodata(nodata, np.dtype(dtype)) == expected
