"""What every stage of every method promises the schedule."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.methods import METHODS
from engine.stage import Tile
from tests.engine.scenes import correlated, run, scene, white

# lowrank is too slow for planes of this size. test_lowrank.py holds it to the same on small ones.
SETTINGS = [(name, preset) for name in METHODS if name != "lowrank" for preset in METHODS[name].presets]
every_method = pytest.mark.parametrize(("name", "preset"), SETTINGS)


def stages(name, preset):
    return METHODS[name].from_preset(preset, {}).stages()


@st.composite
def spans(draw, most):
    """An extent, and a range within it."""
    extent = draw(st.integers(1, most))
    start = draw(st.integers(0, extent - 1))
    return extent, range(start, draw(st.integers(start + 1, extent)))


@every_method
@settings(max_examples=15)
@given(spans(130), spans(300), st.sampled_from([1, 3]))
def test_any_tile_has_the_bits_of_the_whole_plane(name, preset, down, across, channels):
    assert_tiles_alike(stages(name, preset), down, across, correlated(channels))


def assert_tiles_alike(stages, down, across, covariance):
    (height, rows), (width, columns) = down, across
    noisy, previous = scene((height, width), len(covariance)), None
    for stage in stages:
        whole = run(stage, noisy, previous, covariance)
        tile = run(stage, noisy, previous, covariance, rows, columns)
        np.testing.assert_array_equal(tile, whole[:, rows][:, :, columns])
        previous = whole


@pytest.mark.parametrize("name", METHODS)
def test_the_halo_is_exactly_as_far_as_a_pixel_reaches(name):
    stage = METHODS[name](search_radius=2).stages()[0]
    noisy, reach = scene((12, 81)), 0
    before = run(stage, noisy)
    for x in range(32, 48):
        changed = noisy.copy()
        changed[0, :, x] += 3
        reach = max(reach, abs(np.flatnonzero((run(stage, changed) != before).any(axis=(0, 1))) - x).max())
    assert reach == stage.halo


@every_method
@pytest.mark.parametrize("scale", [0, 1e-30, 1e-12, 1e6, 1e12])
def test_extreme_planes_stay_finite(name, preset, scale):
    noisy, estimate = np.sign(scene((30, 40))) * np.float32(scale), None
    for stage in stages(name, preset):
        estimate = run(stage, noisy, estimate)
        assert np.isfinite(estimate).all()


@every_method
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 300, 400), (3, 200, 90)])
def test_a_stage_allocates_no_more_than_it_says(name, preset, shape):
    assert_allocates_no_more_than_it_says(stages(name, preset), shape)


def assert_allocates_no_more_than_it_says(stages, shape):
    for number, stage in enumerate(stages):
        noisy = scene([extent + 2 * stage.halo for extent in shape[1:]], shape[0])
        arguments = noisy, noisy if number else None, Tile(*map(range, shape[1:]), shape[1:]), white(shape[0])
        stage(*arguments)
        tracemalloc.start()
        stage(*arguments)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak <= stage.working_bytes(*shape)


@pytest.mark.parametrize("name", METHODS)
def test_planes_without_their_halo_never_reach_a_kernel(name):
    with pytest.raises(ValueError, match="halo"):
        METHODS[name]().stages()[0](scene((40, 40)), None, Tile(range(40), range(40), (40, 40)), white())


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("bm3d", {"group_size": 12}, "group_size must be one of 1, 2, 4, 8, 16, 32, not 12"),
        ("bm3d", {"search_radius": 23}, "search_radius must be from 1 to 22, not 23"),
        ("nlm", {"patch_size": 4}, "patch_size must be one of 1, 3, 5"),
        ("nlm", {"h": float("nan")}, "h must be from 0.01 to 100, not nan"),
    ],
)
def test_a_bad_parameter_is_named_with_what_is_allowed(name, setting, message):
    with pytest.raises(ValueError, match=message):
        METHODS[name](**setting)
