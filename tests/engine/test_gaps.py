import numpy as np
import pytest

from engine.gaps import FillGaps
from engine.methods import METHODS
from tests.engine.scenes import run, scene


def test_a_straight_gap_is_filled_like_a_border():
    planes = scene((30, 30))
    holed = np.pad(planes, [(0, 0), (8, 8), (8, 8)], constant_values=np.nan)
    np.testing.assert_array_equal(
        run(FillGaps(), holed), np.pad(planes, [(0, 0), (8, 8), (8, 8)], "symmetric")
    )


def test_valid_pixels_stay_and_no_nan_does_in_any_tile():
    planes = scene((70, 60), 3)
    planes[:, np.random.default_rng(0).random((70, 60)) < 0.4] = np.nan
    planes[:, 5:45, 20:50] = np.nan
    filled, valid = run(FillGaps(), planes), ~np.isnan(planes)
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[valid], planes[valid])
    np.testing.assert_array_equal(
        run(FillGaps(), planes, None, None, range(33, 51), range(17, 26)), filled[:, 33:51, 17:26]
    )


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("level", [0.7, 300])
def test_pixels_beside_a_wide_gap_are_denoised_without_bias(method, level):
    planes = (level + np.random.default_rng(0).normal(size=(1, 400, 80))).astype(np.float32)
    planes[:, :, 40:] = np.nan
    filled, estimate = run(FillGaps(), planes), None
    for stage in method().stages():
        estimate = run(stage, filled, estimate)
    rim = estimate[0, :, 37:40] - level
    assert abs(rim.mean()) < 0.06
    assert rim.std() < 0.35
