import re
import tracemalloc

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import pipeline
from engine.across import Across
from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image import Image
from pipeline.job.settings import make_job
from pipeline.run.inputs import measure_noise
from pipeline.schedule.arrays import array_image, denoise_numpy
from pipeline.schedule.grid import chunk_shape, shard_shape
from pipeline.schedule.memory import PROGRAM_BYTES
from pipeline.schedule.plan import make_plan
from pipeline.schedule.regions import denoise_box
from pipeline.schedule.staging import Staged
from pipeline.schedule.treatment import Treatment
from pipeline.storage import parse


def plan_of(shape, axes, dtype="uint16", colour=False, chunks=None, **settings):
    return make_plan(
        Image(None, shape, np.dtype(dtype), axes, colour=colour, chunks=chunks),
        make_job(**{"workers": 2} | settings),
    )


@settings(max_examples=40)
@given(st.permutations("ZSYX"), st.integers(1, 5000), st.integers(1, 5000), st.integers(3, 6), st.data())
def test_regions_are_whole_shards_and_cover_the_image_once(order, height, width, samples, data):
    axes = "".join(order)
    shape = tuple({"Z": 5, "S": samples, "Y": height, "X": width}[axis] for axis in axes)
    tile = data.draw(st.none() | st.integers(100, 3000))
    chunks = data.draw(st.none() | st.tuples(*[st.integers(1, 7)] * 4))
    plan = plan_of(shape, axes, colour=data.draw(st.booleans()), chunks=chunks, tile=tile)
    regions, shard = list(plan.regions()), shard_shape(plan.image)
    assert not np.remainder(shard, chunk_shape(plan.image)).any()
    assert not np.remainder(plan.region, shard).any()
    assert sum(np.prod([span.stop - span.start for span in box]) for box in regions) == np.prod(shape)
    assert len(regions) == plan.region_count
    assert sum(map(plan.tiles_in, regions)) == plan.tile_count


@pytest.mark.parametrize(
    ("shape", "axes", "dtype"),
    [
        ((10**6, 10**6), "YX", "uint16"),
        ((10**5, 10**5, 3), "YXS", "uint8"),
        ((20000, 20000, 127), "YXS", "float64"),
        ((10**8, 32, 32), "TYX", "uint8"),
        ((1, 10**9), "YX", "float32"),
    ],
)
def test_two_workers_need_under_a_gigabyte_for_an_image_of_any_size(shape, axes, dtype):
    plan = plan_of(shape, axes, dtype, colour=shape[-1] == 3)
    assert plan.workers == 2
    assert plan.memory < 1e9


@pytest.mark.parametrize(
    ("shape", "axes"), [((2000, 256, 256), "ZYX"), ((2048, 2048), "YX"), ((512, 512), "YX")]
)
def test_there_are_tiles_for_every_worker_but_no_swarm_of_small_ones(shape, axes):
    assert 4 <= plan_of(shape, axes).tile_count <= 200


@pytest.mark.parametrize(
    ("shape", "axes", "chunks", "shard"),
    [
        ((9000, 9000), "YX", None, (1024, 1024)),
        ((9000, 9000, 3), "YXS", None, (1024, 1024, 3)),
        ((900, 256, 256), "ZYX", None, (16, 256, 256)),
        ((900, 9000, 9000), "ZYX", (1, 512, 512), (1, 1024, 1024)),
        ((900, 2, 9000, 9000), "ZCYX", (64, 1, 64, 64), (4, 1, 512, 512)),
        ((9000, 9000, 127), "YXS", None, (512, 512, 4)),
    ],
)
def test_shards_keep_the_shapes_that_unfinished_outputs_have(shape, axes, chunks, shard):
    image = plan_of(shape, axes, colour=shape[-1] == 3, chunks=chunks).image
    assert shard_shape(image) == shard, "If the change is meant, raise PIXELS_VERSION."


def test_a_chunk_of_many_planes_is_decoded_by_few_regions(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(640, 9000, 9000), chunks=(64, 64, 64), dtype="uint16")
    plan = make_plan(open_source(str(tmp_path / "in.zarr")).images[0], make_job(workers=2))
    assert plan.region[0] >= 16
    assert plan.memory < 1e9


def test_a_terapixel_is_planned_in_flat_memory(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", shape=(10**6, 10**6), chunks=(256, 256), dtype="uint8")
    tracemalloc.start()
    plan = make_plan(open_source(str(tmp_path / "in.zarr")).images[0], make_job(workers=2))
    staged = Staged(parse(tmp_path / "staged"), plan)
    first = next(staged.pending(staged.survey()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (first, plan.tile_count) == ((slice(0, 2048), slice(0, 2048)), 977**2)
    assert peak < 20e6


def test_channels_are_measured_at_once_only_where_there_is_memory_for_it():
    assert plan_of((8, 4096, 4096), "CYX").noise_threads == 2
    assert plan_of((8, 4096, 4096), "CYX", memory="415MB").noise_threads == 1


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_a_volume_fits_in_500_mb_and_takes_deep_regions_where_it_can(dtype):
    image, noise = Image(None, (900, 9000, 9000), np.dtype(dtype), "ZYX"), NoiseModel((), across=Across("Z"))
    tight, free = (make_plan(image, make_job(workers=2, memory=size), noise) for size in ("500MB", "3GB"))
    assert tight.memory <= 500e6
    assert free.waste < 2
    assert not np.remainder([tight.region, free.region], tight.shard).any()


def test_a_refusal_names_a_bound_that_works():
    with pytest.raises(InputError, match="--memory allows 50 MB") as refusal:
        plan_of((30000, 30000), "YX", memory="50MB")
    least = re.search(r"Give --memory (\d+)MB", str(refusal.value))[1]
    assert plan_of((30000, 30000), "YX", memory=f"{least}MB").memory <= int(least) * 1e6


def test_a_bound_without_a_unit_is_shown_in_bytes():
    with pytest.raises(InputError, match="--memory allows 2 bytes"):
        plan_of((100, 100), "YX", memory="2")


@pytest.mark.parametrize(
    ("shape", "dtype", "tile"),
    [((1100, 1300), "uint16", None), ((600, 700, 3), "float64", None), ((400, 400), "uint8", 1)],
)
def test_a_run_allocates_no_more_than_is_projected(shape, dtype, tile):
    array = np.random.default_rng(0).integers(0, 99, shape).astype(dtype)
    options = {"workers": 2, "nodata": 0, "tile": tile}
    noise = pipeline.estimate_noise(array, noise="gaussian")
    pipeline.denoise(array[:40, :40], noise=noise, **options)
    tracemalloc.start()
    result = pipeline.denoise(array, noise=noise, **options)
    peak = tracemalloc.get_traced_memory()[1] - result.nbytes
    tracemalloc.stop()
    assert peak < make_plan(array_image(array, None, 0), make_job(**options)).memory - PROGRAM_BYTES


@pytest.mark.parametrize(
    ("shape", "axes", "across"),
    [((40, 150, 300), "ZYX", "Z"), ((12, 150, 300), "CYX", "C"), ((300, 40, 40), "ZYX", "none")],
)
def test_a_run_on_a_stack_allocates_no_more_than_is_projected(shape, axes, across):
    array = np.random.default_rng(0).integers(0, 99, shape).astype("uint16")
    job, image = make_job(workers=2, sigma=20, across=across), array_image(array, axes, 0)
    plan = make_plan(image, job, noise := measure_noise(image, job))
    treatment = Treatment(image, noise, 1)
    denoise_box(plan, treatment, tuple(slice(0, 8) for _ in shape))
    tracemalloc.start()
    result = denoise_numpy(array, plan, treatment)
    peak = tracemalloc.get_traced_memory()[1] - result.nbytes
    tracemalloc.stop()
    assert peak < plan.memory - PROGRAM_BYTES
