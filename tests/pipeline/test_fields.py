"""Images of many fields, with no flags: what is removed, what is kept, and what the run says."""

import json
import warnings
from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import pipeline
from pipeline.commands.info import format_info, inspect_job
from pipeline.job.progress import Progress
from pipeline.job.settings import make_job
from tests.engine.noise import scenes
from tests.engine.noise.scenes import camera, cells, gaussian, poisson
from tests.pipeline.scenes import rmse

pytestmark = pytest.mark.filterwarnings("error")

SCENE = cells(160)
ROWS, COLUMNS = np.indices(SCENE.shape)
GAPS = (abs(ROWS - 60) < 3) | (np.hypot(ROWS - 120, COLUMNS - 100) < 20)
LIGHT = scenes.vignette(160)
FLAT_FIELDED = poisson((100 + 100 * SCENE) * LIGHT) / LIGHT
MOSAIC = camera(scenes.mosaic(50 + 200 * SCENE), 0)[:151, :157]


def quietly(*arguments, **settings):
    with warnings.catch_warnings(action="ignore"):
        return pipeline.denoise(*arguments, **settings)


@pytest.mark.parametrize("settings", [{}, {"sigma": 10}])
@pytest.mark.parametrize(("dtype", "fill"), [("u2", 0), ("u4", 2**32 - 1), ("i2", -9999), ("f4", 9.96921e36)])
def test_an_untagged_fill_is_named_and_treated_as_if_it_were_declared(dtype, fill, settings):
    noisy = np.where(GAPS, fill, camera(100 * SCENE, 0)).astype(dtype)
    with pytest.warns(UserWarning, match="--nodata=") as caught:
        result = pipeline.denoise(noisy, **settings)
    named = float(str(caught[0].message).split("--nodata=")[1].split()[0])
    assert np.array_equal(result, pipeline.denoise(noisy, nodata=named, **settings))
    assert np.array_equal(result[GAPS], noisy[GAPS])


def test_a_fill_in_a_thin_border_of_a_large_image_is_seen():
    noisy = np.random.default_rng(0).integers(90, 110, (4000, 4000), np.int16)
    noisy[-2:, -300:] = -9999
    assert pipeline.estimate_noise(noisy).channels[0].fills == (-9999,)


def test_speckle_does_as_well_as_denoising_its_logarithm():
    clean = 5 + 200 * SCENE
    noisy = scenes.speckled(clean, 4, 0)
    by_hand = np.exp(pipeline.denoise(np.log(noisy), sigma=0.533) + 0.130)
    result = pipeline.denoise(noisy)
    assert rmse(np.sqrt(result), np.sqrt(clean)) < 1.06 * rmse(np.sqrt(by_hand), np.sqrt(clean))
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.02)


def test_rician_noise_loses_its_bias_only_when_asked():
    noisy = scenes.magnitudes(np.where(COLUMNS < 60, 0, 40 + 150 * SCENE), 20, 0)
    assert pipeline.denoise(noisy)[:, :50].mean() == pytest.approx(25, abs=1)
    assert pipeline.denoise(noisy, noise="rician")[:, :50].mean() < 5


@pytest.mark.parametrize("noise", ["speckle", "rician"])
def test_decibels_are_not_taken_for_magnitudes(noise):
    with pytest.raises(pipeline.InputError, match="below 0"):
        pipeline.denoise(gaussian((40, 40)) - 12, noise=noise)


def test_a_flat_fielded_frame_does_as_well_as_the_raw_one():
    clean, by_hand = 100 + 100 * SCENE, pipeline.denoise(FLAT_FIELDED * LIGHT) / LIGHT
    assert rmse(pipeline.denoise(FLAT_FIELDED), clean) < 1.06 * rmse(by_hand, clean)


def test_variation_is_left_out_for_an_image_of_another_shape():
    model = pipeline.estimate_noise(FLAT_FIELDED).to_dict()
    with pytest.warns(UserWarning, match="another shape"):
        result = pipeline.denoise(FLAT_FIELDED[:60], noise=model)
    del model["channels"][0]["variation"]
    assert np.array_equal(result, pipeline.denoise(FLAT_FIELDED[:60], noise=model))


def test_a_developed_photograph_loses_its_blotches():
    clean, noisy = scenes.developed(0)
    assert rmse(pipeline.denoise(noisy, axes="SYX"), clean) < 0.6 * rmse(noisy, clean)


@pytest.mark.parametrize("settings", [{}, {"sigma": 15}, {"noise": "gaussian"}])
def test_grey_saved_as_rgb_does_as_well_as_grey(settings):
    grey = 200 * SCENE + 15 * gaussian(SCENE.shape)
    result = pipeline.denoise(np.dstack([grey] * 3), **settings)
    assert rmse(result[..., 2], 200 * SCENE) < 1.05 * rmse(pipeline.denoise(grey, **settings), 200 * SCENE)


def test_stains_saved_as_rgb_are_denoised_apart():
    stains = np.dstack([camera(300 * gaussian((128, 128), 3, seed).clip(0), seed) for seed in range(3)])
    assert np.array_equal(pipeline.denoise(stains), pipeline.denoise(stains, axes="YXC"))


@pytest.mark.parametrize("width", [2, 4])
def test_faint_spots_keep_their_flux(width):
    points = np.zeros((384, 384))
    points[12::24, 12::24] = 5 * 10 * np.sqrt(np.pi) * 1.5 * width  # Five times the noise in the aperture.
    clean = ndimage.gaussian_filter(points, width / 2.355)
    aperture = ndimage.distance_transform_edt(points == 0) <= 1.5 * width
    result = pipeline.denoise(clean + 10 * gaussian(clean.shape))
    assert 0.85 < result[aperture].sum() / clean[aperture].sum() < 1.1


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.5])
def test_sparse_counts_keep_their_total(rate):
    counts = np.random.default_rng(0).gamma(poisson(2 * rate * SCENE))
    result = pipeline.denoise(counts)
    assert result.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert rmse(result, 2 * rate * SCENE) < 0.7 * rmse(counts, 2 * rate * SCENE)


def test_a_mask_and_a_class_map_beside_a_picture_are_unchanged():
    noisy = camera(100 * SCENE, 0)
    stack = np.stack([noisy, 255 * (noisy > 200), np.digitize(noisy, [150, 200, 250])]).astype("u2")
    result = pipeline.denoise(stack, axes="CYX")
    assert np.array_equal(result[1:], stack[1:])
    assert rmse(result[0], 100 + 200 * SCENE) < 0.5 * rmse(noisy, 100 + 200 * SCENE)


def test_clean_texture_is_kept_and_the_run_says_how_to_remove_it():
    texture = scenes.grass(160, 0)
    with pytest.warns(UserWarning, match="texture.*--sigma"):
        assert rmse(pipeline.denoise(texture), texture) < 255 / 10 ** (38 / 20)


def test_a_mosaic_is_denoised_site_by_site():
    with pytest.warns(UserWarning, match="Bayer"):
        result = pipeline.denoise(MOSAIC)
    plain = pipeline.estimate_noise(MOSAIC).to_dict() | {"mosaic": False}
    for y, x in np.ndindex(2, 2):
        assert np.array_equal(result[y::2, x::2], pipeline.denoise(MOSAIC[y::2, x::2], noise=plain))


def test_wrapped_phase_is_left_alone_and_never_smeared_without_a_word():
    phase = scenes.wrap(ROWS * COLUMNS / 900 + 0.4 * gaussian(SCENE.shape))
    with pytest.warns(UserWarning, match="phase.*left as they are"):
        assert np.array_equal(pipeline.denoise(phase), phase)
    with pytest.warns(UserWarning, match="phase.*will be smeared"):
        pipeline.denoise(phase, sigma=0.4)


@pytest.mark.parametrize("shape", [(1, 2000), (2000, 1), (3, 700)])
def test_a_line_is_denoised(shape):
    clean = 50 * np.sin(np.indices(shape).sum(axis=0) / 30)
    assert rmse(pipeline.denoise(clean + 15 * gaussian(shape)), clean) < 9


def varied_stack():
    """With a blank area, a fill, spots, and noise that varies with place and plane."""
    stack = (300 + 9 * gaussian((2, 3, 70, 300))).round()
    stack[:, :, 20:23, ::17] += 60
    stack[:, :, :, 130:260], stack[:, 1, 30:50, 20:90] = 310, -1
    variation = {
        "shape": stack.shape,
        "place": [[1, 2], [0.7, 1]],
        "stack": [[1, 2], [1, 0.8]],
        "cycle": [1, 1.5],
    }
    channel = {"gain": 0.3, "level": 300, "fills": [-1], "variation": variation}
    return stack.astype("i2"), {"noise": {"format_version": 2, "channels": [channel], "spots": True}}


@pytest.mark.parametrize(
    ("noisy", "settings"),
    [varied_stack(), (np.tile(MOSAIC[:60, :156], (1, 4)), {}), (gaussian((1, 700)), {})],
    ids=["variation", "mosaic", "line"],
)
def test_tiles_and_dask_chunks_change_no_pixel(noisy, settings):
    settings |= {"preset": "fast", "dtype": "float64", "axes": "TZYX"[-noisy.ndim :]}
    whole = quietly(noisy, **settings)
    assert not np.array_equal(whole, noisy)
    assert np.array_equal(quietly(noisy, tile=37, **settings), whole)
    chunks = (*[1] * (noisy.ndim - 2), -1, (277, noisy.shape[-1] - 277))
    with patch("pipeline.schedule.arrays._SMALLEST_BLOCK", 1):
        lazy = quietly(da.from_array(noisy, chunks), **settings)
    assert np.array_equal(lazy.compute(scheduler="sync"), whole)


def test_a_blank_area_stays_exact_where_the_noise_varies():
    stack, settings = varied_stack()
    assert (quietly(stack, dtype="float64", axes="TZYX", **settings)[..., 145:245] == 310).all()


def test_info_and_a_resumed_run_give_the_check_and_the_warnings(tmp_path):
    path, output = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(path, np.where(GAPS, -9999, camera(100 * SCENE, 0)).astype("f4"))
    info = inspect_job(str(path), make_job(output=output), Progress())
    assert "Check    stabilised σ from " in format_info(info)
    with (
        patch("pipeline.run.write_output", side_effect=OSError("full")),
        pytest.warns(UserWarning, match="9999"),
        pytest.raises(OSError, match="full"),
    ):
        pipeline.denoise_file(path, output)
    with pytest.warns(UserWarning, match="--nodata=-9999"):
        report = pipeline.denoise_file(path, output)
    assert report["tiles_reused"] == report["tiles_total"]
    assert (report["warnings"], json.dumps(report["noise"])) == (info["warnings"], json.dumps(info["noise"]))


@pytest.mark.parametrize(("lowest", "highest", "word"), [(0.3, 1, "weaker"), (1, 3, "stronger")])
def test_a_failed_check_names_its_channel_and_a_flag(lowest, highest, word):
    check = {"lowest": lowest, "highest": highest, "kurtosis": 3, "texture": 0, "contrast": 0.3}
    model = {"format_version": 2, "channels": [{"sigma": 1}, {"sigma": 1, "check": check}]}
    with pytest.warns(UserWarning, match=f"^Channel 1: .*far {word}.*--strength"):
        pipeline.denoise(gaussian((2, 20, 20)), axes="CYX", noise=model)
