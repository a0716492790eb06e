"""The schedule against the plainest way to run stages: on the whole plane, one after another."""

import pickle
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.across import Across
from engine.across.events import KeepEvents
from engine.gaps import FillGaps
from engine.stage import EachPlane, Tile
from pipeline.noise import find_noise
from pipeline.schedule.arrays import array_image
from pipeline.schedule.plan import Plan
from pipeline.schedule.regions import denoise_region, denoise_regions
from pipeline.schedule.staging import Staged
from pipeline.schedule.treatment import Treatment
from pipeline.storage import parse
from tests.engine.scenes import run_stack
from tests.pipeline.scenes import noisy_scene


@dataclass(frozen=True)
class Probe:
    """A stage that shows any wrong halo, mirror, origin or input. Its output varies on flat input too."""

    halo: int
    calls: list = field(default_factory=list)

    def __call__(self, noisy, previous, tile, covariance):
        self.calls.append(tile)
        (height, width), far = tile.shape, 2 * self.halo
        assert noisy.shape[1:] == (height + far, width + far)
        assert np.isfinite(noisy).all()
        assert min(tile.rows.start, tile.columns.start) >= 0
        assert np.less_equal((tile.rows.stop, tile.columns.stop), tile.plane_shape).all()
        other = noisy if previous is None else previous
        position = np.add.outer(np.array(tile.rows) % 7 * 5, np.array(tile.columns) % 5).astype(np.float32)
        return (
            (noisy[:, :height, :width] + other[:, far:, far:] / 2 + other[:, far:, :width] / 4) + position + 1
        )

    def working_bytes(self, channels, height, width):
        return 0


@dataclass(frozen=True)
class StackProbe:
    """The same along the planes."""

    halo: int
    depth_halo: int

    def on_stack(self, noisy, previous, tile, noise):
        held, (height, width), far = tile.planes_within(self.depth_halo), tile.shape, 2 * self.halo
        assert noisy.shape[1:] == (len(held), height + far, width + far)
        planes, other = np.array(tile.planes), noisy if previous is None else previous
        before, after = (
            (planes + by).clip(0, tile.depth - 1) - held.start for by in (-self.depth_halo, self.depth_halo)
        )
        return (
            noisy[:, before, :height, :width]
            + other[:, after, far:, far:] / 2
            + (planes % 3 + 1).astype(np.float32)[:, None, None]
        )

    def working_bytes(self, channels, height, width, depth=1):
        return 0


def whole_plane(stages, noisy):
    def run(stage, *inputs):
        pad = [(0, 0), (stage.halo,) * 2, (stage.halo,) * 2]
        padded = [None if planes is None else np.pad(planes, pad, "symmetric") for planes in inputs]
        shape = noisy.shape[1:]
        return stage(*padded, Tile(range(shape[0]), range(shape[1]), shape), np.ones((1, 1, 1)))

    noisy, previous = run(FillGaps(), noisy, None), None
    for stage in stages:
        previous = run(stage, noisy, previous)
    return previous


def prepare(array, stages, region=None, tile=4096, workers=1, axes=None):
    image = array_image(array, axes, None)
    plan = Plan(image, tuple(stages), image.dtype, region or array.shape, tile, workers, 2)
    return plan, Treatment(image, find_noise(image, sigma=[8], noise="auto"), 1)


def run(plan, treatment):
    result = np.full(plan.image.shape, -1, plan.dtype)
    list(denoise_regions(plan, treatment, result))
    return result


sides = st.integers(1, 70)


@settings(max_examples=50)
@given(
    st.tuples(sides, sides),
    st.tuples(st.integers(20, 70), st.integers(20, 70)),
    st.integers(8, 40),
    st.data(),
)
def test_any_regions_and_tiles_give_the_whole_plane_result(shape, region, tile, data):
    stages = [Probe(halo) for halo in data.draw(st.lists(st.integers(1, 12), min_size=1, max_size=3))]
    array = noisy_scene((2, *shape), "float64")
    if data.draw(st.booleans()):
        array[np.random.default_rng(0).random(array.shape) < 0.05] = np.nan
    plan, treatment = prepare(array, stages, (2, *region), tile, workers=2, axes="ZYX")
    stabiliser = find_noise(plan.image, sigma=[8], noise="auto").stabiliser([0], 1)
    for plane, result in zip(array[:, None], run(plan, treatment), strict=True):
        expected = stabiliser.inverse(whole_plane(stages, stabiliser.forward(plane)), plane)
        expected = plane if plane.size == 1 else np.where(np.isnan(plane), np.nan, expected)
        if np.isfinite(plane).sum() > 1 or plane.size == 1:
            assert np.array_equal(result, expected[0], equal_nan=True)


@settings(max_examples=20)
@given(st.permutations("TZCYX"), st.integers(2, 24), st.integers(1, 24), st.integers(8, 30), st.data())
def test_any_regions_and_tiles_give_the_whole_stack_result(order, depth, region_depth, tile, data):
    halos = data.draw(st.lists(st.tuples(st.integers(1, 6), st.integers(0, 4)), min_size=1, max_size=2))
    stages, turn = [StackProbe(*halo) for halo in halos], ["TCZYX".index(axis) for axis in order]
    array = noisy_scene((2, 2, depth, 20, 45), "float64")
    array[np.random.default_rng(0).random(array.shape) < data.draw(st.sampled_from([0, 0.03]))] = np.nan
    region = np.array([2, 2, region_depth, 20, 25])[turn]
    plan, treatment = prepare(
        array.transpose(turn), stages, tuple(region.tolist()), tile, axes="".join(order)
    )
    result = run(replace(plan, across=Across("Z")), treatment).transpose(np.argsort(turn))
    noise = find_noise(plan.image, sigma=[8], noise="auto")
    for time, channel in np.ndindex(2, 2):
        stabiliser, stack = noise.stabiliser([channel], 1), array[time, channel][None]
        noisy, previous = run_stack(EachPlane(FillGaps()), stabiliser.forward(stack)), None
        for stage in (*stages, KeepEvents()):
            previous = run_stack(stage, noisy, previous)
        np.testing.assert_array_equal(result[time, channel], stabiliser.inverse(previous, stack)[0])


@settings(max_examples=15)
@given(
    st.integers(30, 60),
    st.integers(10, 40),
    st.sampled_from([7.0, np.nan]),
    st.integers(0, 60),
    st.integers(0, 60),
)
def test_skipping_blank_areas_changes_no_pixel(region, tile, blank, top, left):
    array = noisy_scene((100, 110))
    array[top : top + 75, left:] = blank
    stages = [Probe(4), Probe(3)]
    tiled = run(*prepare(array, stages, (region, region), tile))
    assert np.array_equal(tiled, run(*prepare(array, stages)), equal_nan=True)


@pytest.mark.parametrize("blank", [7, np.nan])
def test_no_stage_runs_on_a_tile_far_from_any_content(blank):
    array = np.full((600, 600), blank, np.float32)
    array[:20, :20] = noisy_scene((20, 20))
    stages = [Probe(4), Probe(3)]
    result = run(*prepare(array, stages, (400, 400), tile=100))
    assert [len(stage.calls) for stage in stages] == [1, 1]
    assert np.array_equal(result[40:], array[40:], equal_nan=True)


def test_a_pickled_region_task_writes_the_same_pixels(tmp_path):
    plan, treatment = prepare(noisy_scene((40, 1100)), [Probe(3)], (40, 1024), tile=300)
    staged = Staged(parse(tmp_path / "staged"), plan)
    staged.create()
    for box in plan.regions():
        function, *arguments = pickle.loads(pickle.dumps((denoise_region, plan, treatment, staged, box)))
        function(*arguments)
    assert np.array_equal(zarr.open_array(tmp_path / "staged")[:], run(plan, treatment))


def test_a_failed_read_ends_the_run_without_reading_the_rest():
    reads = []

    class Failing:
        def __getitem__(self, box):
            reads.append(box)
            raise OSError("the disk is gone")

    plan, treatment = prepare(noisy_scene((200, 200)), [Probe(3)], (20, 20))
    with pytest.raises(OSError, match="the disk is gone"):
        run(replace(plan, image=replace(plan.image, pixels=Failing())), treatment)
    assert len(reads) == plan.regions_in_flight
