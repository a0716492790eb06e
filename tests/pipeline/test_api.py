import json

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from dask.callbacks import Callback
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pipeline
from tests.pipeline.scenes import clean_scene, noisy_scene, rmse

methods = pytest.mark.parametrize("method", ["bm3d", "nlm"])


def colour_scene(height, width, dtype="uint8"):
    return np.moveaxis(noisy_scene((3, height, width), dtype), 0, -1).copy()


@methods
@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(1, 170), st.integers(1, 170)),
    tile=st.integers(1, 90),
    workers=st.integers(1, 3),
)
@example(shape=(1, 1), tile=1, workers=2)
@example(shape=(1, 150), tile=1, workers=2)
@example(shape=(130, 133), tile=64, workers=2)
def test_tiles_and_workers_change_no_pixel(method, shape, tile, workers):
    noisy = noisy_scene(shape)
    tiled = pipeline.denoise(noisy, method, sigma=10, tile=tile, workers=workers)
    assert np.isfinite(tiled).all()
    assert np.array_equal(tiled, pipeline.denoise(noisy, method, sigma=10, tile=999, workers=1))


@methods
def test_numpy_dask_and_files_give_the_same_bits(method, tmp_path):
    noisy = colour_scene(70, 2100, "float32")
    noisy[20:40, 1000:1030] = np.nan
    expected = pipeline.denoise(noisy, method, tile=4096)
    lazy = pipeline.denoise(da.from_array(noisy, (30, 420, 1)), method)
    assert lazy.chunksize == (30, 420, 1)
    assert np.array_equal(lazy.compute(), expected, equal_nan=True)
    tifffile.imwrite(tmp_path / "in.tif", noisy, photometric="rgb")
    report = pipeline.denoise_file(tmp_path / "in.tif", method=method, tile=40)
    assert report["plan"]["regions"] > 1
    assert np.array_equal(zarr.open_array(tmp_path / "in.denoised.zarr")[:], expected, equal_nan=True)


def test_a_dask_array_is_not_computed_beyond_a_sample():
    computed = set()

    def block(block_id):
        computed.add(block_id)
        return noisy_scene((512, 512))

    huge = da.map_blocks(block, chunks=((512,) * 100,) * 2, meta=np.empty((0, 0), "float32"))
    result = pipeline.denoise(huge, sigma=10)
    assert rmse(result[:400, :400].compute(), clean_scene((512, 512))[:400, :400]) < 4
    assert len(computed) < 1000


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "i4", "i8", "u8", "f2", "f4", "f8"])
def test_every_real_type_is_denoised_and_kept(dtype):
    noisy = noisy_scene((64, 80), dtype)
    result = pipeline.denoise(noisy)
    assert result.dtype == noisy.dtype
    assert rmse(result, clean_scene(noisy.shape)) < 4
    assert np.array_equal(noisy, noisy_scene((64, 80), dtype))


@methods
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1e-3, 1e6), (7, -5000)])
def test_scaling_and_shifting_the_input_does_the_same_to_the_output(method, scale, offset):
    noisy = noisy_scene((96, 96), "float64")
    result = (pipeline.denoise(noisy * scale + offset, method) - offset) / scale
    assert rmse(result, pipeline.denoise(noisy, method)) < 0.05


@methods
@pytest.mark.parametrize("sigma", [None, 3])
@pytest.mark.parametrize("value", [np.uint8(255), np.uint16(0), np.float32(1e-12), np.uint64(2**64 - 2)])
def test_a_constant_image_comes_back_as_it_is(method, sigma, value):
    assert (pipeline.denoise(np.full((40, 50), value), method, sigma=sigma) == value).all()


@methods
def test_finite_input_gives_finite_output(method):
    spiked = noisy_scene((64, 64))
    spiked[5, 5], spiked[40, 40] = np.finfo("float32").max, np.finfo("float32").min
    for image in (spiked, clean_scene((64, 64)), noisy_scene((64, 64), sigma=500).clip(0, 255)):
        assert np.isfinite(pipeline.denoise(image, method)).all()


def test_across_none_denoises_each_plane_and_channel_alone():
    noisy = noisy_scene((3, 2, 40, 50))
    options = {"noise": pipeline.estimate_noise(noisy, axes="ZCYX"), "axes": "ZCYX", "across": "none"}
    changed = noisy.copy()
    changed[1, 0] += 50
    differs = (pipeline.denoise(noisy, **options) != pipeline.denoise(changed, **options)).any(axis=(2, 3))
    assert differs.tolist() == [[False, False], [True, False], [False, False]]


@methods
def test_invalid_pixels_stay_and_their_values_do_not_matter(method):
    noisy, invalid = noisy_scene((80, 90)), np.random.default_rng(1).random((80, 90)) < 0.02
    invalid[30:60, :25] = True
    results = []
    for value, nodata in ((np.nan, None), (-np.inf, None), (-9999, -9999)):
        result = pipeline.denoise(
            np.where(invalid, np.float32(value), noisy), method, sigma=10, nodata=nodata
        )
        assert np.array_equal(result[invalid], np.full(invalid.sum(), value), equal_nan=True)
        results.append(result[~invalid])
    masked = np.ma.masked_array(noisy, invalid)
    for result in (
        pipeline.denoise(masked, method, sigma=10),
        pipeline.denoise(da.from_array(masked), method, sigma=10).compute(),
    ):
        assert np.array_equal(result.mask, invalid)
        results.append(result.compressed())
    assert all(np.array_equal(result, results[0]) for result in results)
    assert rmse(results[0], clean_scene(noisy.shape)[~invalid]) < 4


def test_alpha_and_what_it_hides_pass_through():
    alpha = np.random.default_rng(0).integers(1, 256, (60, 70, 1), np.uint8)
    alpha[:20] = 0
    noisy = np.concatenate([colour_scene(60, 70), alpha], axis=2)
    result = pipeline.denoise(noisy, sigma=10)
    assert np.array_equal(result[..., 3:], alpha)
    assert np.array_equal(result[:20], noisy[:20])
    assert rmse(result[20:, :, :3], clean_scene((60, 70))[20:, :, None]) < 4


def test_a_saved_noise_model_gives_the_same_result(tmp_path):
    noisy = noisy_scene((96, 96))
    (path := tmp_path / "noise.json").write_text(json.dumps(pipeline.estimate_noise(noisy).to_dict()))
    assert np.array_equal(pipeline.denoise(noisy, noise=path), pipeline.denoise(noisy))


def test_strength_scales_the_assumed_noise():
    noisy = noisy_scene((64, 64))
    assert rmse(pipeline.denoise(noisy, sigma=5, strength=2), pipeline.denoise(noisy, sigma=10)) < 0.01


@pytest.mark.parametrize(
    ("array", "settings", "message"),
    [
        (np.zeros(9), {}, "not an image"),
        (np.zeros((0, 9)), {}, "not an image"),
        (np.zeros((9, 9), complex), {}, "complex128 cannot be denoised"),
        (np.zeros((9, 9), bool), {}, "bool cannot be denoised"),
        (np.zeros((9, 9)), {"axes": "ZYX"}, "names 3 axes"),
        (np.zeros((9, 9)), {"dtype": "uint8"}, "must be float32"),
        (np.zeros((9, 9)), {"dtype": "float32", "nodata": -1e300}, "cannot hold the nodata"),
        (np.zeros((9, 9)), {"output": "out.zarr"}, "applies to files"),
    ],
)
def test_a_bad_array_is_refused(array, settings, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.denoise(array, **settings)


def test_no_two_calls_share_a_task_that_a_dask_cache_could_skip():
    graphs = []
    with Callback(start=lambda graph: graphs.append(set(graph))):
        for seed in range(2):
            pipeline.denoise(np.random.default_rng(seed).normal(size=(40, 50)), "nlm", sigma=1)
    first, second = graphs
    assert first
    assert not first & second


@pytest.mark.parametrize(
    ("dims", "shape", "coords", "axes"),
    [
        (("y", "x", "time"), (40, 50, 3), {}, "YXT"),
        (("lat", "band", "lon"), (40, 2, 50), {}, "YCX"),
        (("Row", "Column", "member"), (40, 50, 2), {}, "YXI"),
        (("band", "y", "x"), (3, 40, 50), {"band": ["red", "green", "blue"]}, "SYX"),
        (("band", "y", "x"), (3, 40, 50), {"band": [1, 2, 3]}, "CYX"),
        (("dim_0", 1, "dim_2"), (40, 50, 3), {}, "YXS"),
    ],
)
def test_a_data_array_takes_its_axes_from_its_names_and_comes_back_as_numpy(dims, shape, coords, axes):
    noisy = noisy_scene(shape)
    labelled = xarray.DataArray(noisy, coords, dims)
    assert pipeline.estimate_noise(labelled) == pipeline.estimate_noise(noisy, axes=axes)
    for array in (labelled, labelled.copy(data=da.from_array(noisy))):
        result = pipeline.denoise(array, sigma=10)
        assert type(result) is np.ndarray
        assert np.array_equal(result, pipeline.denoise(noisy, sigma=10, axes=axes))


def test_stated_axes_and_the_channels_of_a_noise_model_win_over_names():
    noisy = noisy_scene((2, 40, 50))
    bands = xarray.DataArray(noisy, dims=("band", "y", "x"))
    assert len(pipeline.estimate_noise(bands, axes="ZYX").channels) == 1
    noise = pipeline.estimate_noise(bands[0])
    assert np.array_equal(pipeline.denoise(bands, noise=noise), pipeline.denoise(noisy, noise=noise))


def test_progress_rises_to_one_and_an_exception_from_it_leaves_a_run_that_resumes(tmp_path):
    noisy = np.zeros((1000, 3000), np.float32)
    noisy[:20] = noisy_scene((20, 3000))
    tifffile.imwrite(source := tmp_path / "in.tif", noisy)
    options = {"output": tmp_path / "out.tif", "sigma": 10, "tile": 128, "workers": 1}

    def stop(share):
        if share:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        pipeline.denoise_file(source, progress=stop, **options)
    assert not options["output"].exists()
    resumed, whole = [], []
    pipeline.denoise_file(source, progress=resumed.append, **options)
    assert np.array_equal(tifffile.imread(options["output"]), pipeline.denoise(noisy, sigma=10))
    pipeline.denoise_file(source, progress=whole.append, **options | {"output": tmp_path / "other.tif"})
    assert 2 <= len(resumed) < len(whole)
    for shares in (resumed, whole):
        assert (shares[0], shares[-1]) == (0, 1)
        assert shares == sorted(set(shares))
    with pytest.raises(pipeline.InputError, match="must be a function"):
        pipeline.denoise_file(source, progress=True)
