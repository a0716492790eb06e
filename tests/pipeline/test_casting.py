import numpy as np
import pytest
import tifffile

import pipeline
from pipeline.schedule.casting import cast, unchanged


def cast_all(denoised, stored, dtype, nodata=None):
    stored = np.array(stored, dtype)
    return cast(np.array(denoised, float), stored, np.zeros(len(stored), bool), stored.dtype, nodata)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16", "uint32", "int64", "uint64"])
def test_integers_are_rounded_and_clipped_and_never_wrap(dtype):
    low, seven, high = cast_all([-1e30, 6.6, 1e30], [1, 1, 1], dtype).tolist()
    assert (low, seven) == (np.iinfo(dtype).min, 7)
    assert 0 <= np.iinfo(dtype).max - high <= np.iinfo(dtype).max >> 52


def test_floats_stay_finite():
    assert cast_all([-1e6, 1e6], [0, 0], "float16").tolist() == [-65504, 65504]


@pytest.mark.parametrize(
    ("dtype", "nodata", "denoised", "stored", "expected"),
    [
        ("uint8", 0, [-3, 0.2], [1, 5], [1, 1]),
        ("uint8", 255, [300, 254.6], [254, 250], [254, 254]),
        ("int16", 0, [0.2, 0.2], [-4, 4], [-1, 1]),
        ("float16", 1, [1, 1], [0.5, 2], [1 - 2**-11, 1 + 2**-10]),
        ("float16", -65504, [-1e9], [-5], [-65472]),
    ],
)
def test_no_valid_pixel_lands_on_nodata(dtype, nodata, denoised, stored, expected):
    assert cast_all(denoised, stored, dtype, nodata).tolist() == expected


def test_a_change_of_type_keeps_valid_and_invalid_pixels_apart():
    stored = np.array([-9999, -9999.00001, 1e300, np.inf, np.nan])
    result = unchanged(stored, np.dtype("float32"), -9999)
    assert np.array_equal(
        result, [-9999, -9999 - 2**-10, np.finfo("float32").max, np.inf, np.nan], equal_nan=True
    )


def test_a_packed_input_stays_within_its_bit_depth(tmp_path):
    edges = np.kron(np.indices((10, 10)).sum(axis=0) % 2 * 4200, np.ones((7, 7)))
    noisy = (edges + np.random.default_rng(0).normal(0, 60, edges.shape)).clip(0, 4095).astype("uint16")
    tifffile.imwrite(tmp_path / "in.tif", noisy, bitspersample=12)
    unbounded = pipeline.denoise(noisy, sigma=60)
    with pytest.warns(UserWarning, match="12-bit"):
        pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=60)
    assert unbounded.max() > 4095
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), unbounded.clip(0, 4095))
