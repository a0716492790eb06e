import itertools
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.formats.pyramid import halved, halvings, pyramid, reduced
from pipeline.formats.zarr.storing import store_pixels
from pipeline.image import Image
from pipeline.storage import parse


def image_of(pixels, axes="YX", **fields):
    return Image(pixels, pixels.shape, pixels.dtype, axes, **fields)


def read(image, pixels=None):
    return (image.pixels if pixels is None else pixels)[tuple(slice(0, n) for n in image.shape)]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 4), st.integers(1, 11), st.integers(1, 11)),
    st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 4)),
    st.sampled_from([math.floor, math.ceil]),
    st.sampled_from([0, 0.3, 0.9]),
)
def test_each_lower_pixel_is_the_mean_of_the_valid_ones_under_it(shape, factors, rounding, share):
    rng = np.random.default_rng(0)
    pixels = rng.normal(100, 30, shape)
    pixels[rng.random(shape) < share] = np.nan
    lower = [max(1, rounding(n / f)) for n, f in zip(shape, factors, strict=True)]
    expected = np.full(lower, np.nan)
    for index in itertools.product(*map(range, lower)):
        block = pixels[tuple(slice(i * f, (i + 1) * f) for i, f in zip(index, factors, strict=True))]
        if np.isfinite(block).any():
            expected[index] = np.nanmean(block)
    np.testing.assert_allclose(read(reduced(image_of(pixels, "ZYX"), lower, factors)), expected)


@pytest.mark.parametrize("pixel", [(255, 200, 9, 0), (1, 2, 3, 4), (np.nan, 0, np.inf, 1)])
def test_a_blank_block_is_its_own_mean(pixel):
    image = image_of(np.full((7, 9, 4), pixel), "YXS", alpha=3)
    assert np.array_equal(read(halved(image)), np.full((4, 5, 4), pixel), equal_nan=True)


def test_a_factor_need_not_be_whole():
    image = image_of(np.array([[1.0, 2, 4, 8, 16, 32]]))
    assert read(reduced(image, (1, 4), (1, 1.5))).tolist() == [[1, 3, 8, 24]]


def test_nodata_stays_out_of_means_and_stays_where_nothing_is_valid():
    pixels = np.array([[-9, 10, -9, -9], [20, -9, -9, -9]], np.int16)
    assert read(halved(image_of(pixels, nodata=-9))).tolist() == [[15, -9]]


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_a_mean_of_valid_pixels_never_equals_nodata(dtype):
    mean = read(halved(image_of(np.array([[-1, 1]], dtype), nodata=0))).item()
    assert 0 < abs(mean) <= 1


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint32, np.float16, np.float32])
def test_the_largest_values_do_not_overflow(dtype):
    top = (np.finfo if np.dtype(dtype).kind == "f" else np.iinfo)(dtype).max
    assert (read(halved(image_of(np.full((5, 4), top, dtype)))) == top).all()


def test_transparent_pixels_lend_no_colour():
    pixels = np.array([[[200, 255], [0, 0]]], np.uint8)
    assert read(halved(image_of(pixels, "YXS", alpha=1))).tolist() == [[[200, 128]]]


def test_masked_pixels_stay_out_of_every_level(tmp_path):
    class Mask:
        def __getitem__(self, box):
            return valid[box[:2]][..., None]

    valid = np.zeros((37, 50), bool)
    valid[:, :21] = True
    pixels = np.where(valid, 7, 250).astype(np.uint8)[..., None].repeat(3, axis=2)
    levels = pyramid(
        image_of(pixels, "YXS", valid=Mask()),
        lambda level, key: store_pixels(level, parse(tmp_path) / key),
        "",
        smallest=8,
    )
    assert [level.shape for level in levels] == [(19, 25, 3), (10, 13, 3), (5, 7, 3)]
    for level, columns in zip(levels, (11, 6, 3), strict=True):
        assert (read(level, level.valid)[..., 0] == (np.arange(level.shape[1]) < columns)).all()
        assert (read(level)[:, :columns] == 7).all()


@pytest.mark.parametrize(("side", "count"), [(1, 0), (256, 0), (257, 1), (512, 1), (513, 2)])
def test_levels_are_added_until_a_plane_fits(side, count):
    assert halvings(image_of(np.empty((1, side)))) == count


def test_a_large_window_is_reduced_in_pieces():
    upper = np.broadcast_to(np.arange(8192, dtype=np.uint16) * 2, (4096, 8192))
    tracemalloc.start()
    lower = read(reduced(image_of(upper), (512, 1024), (8, 8)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (lower == np.arange(1024) * 16 + 7).all()
    assert peak < upper.nbytes / 2
