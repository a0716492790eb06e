import warnings

import numpy as np
import pytest
import tifffile

import pipeline
from pipeline.commands.info import inspect_job
from pipeline.job.progress import Progress
from pipeline.job.settings import make_job


def test_rounding_away_a_faint_signal_is_warned_of_and_float32_keeps_it(tmp_path):
    photons = np.random.default_rng(0).poisson(0.1, (200, 200)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "faint.tif", photons)
    with pytest.warns(UserWarning, match="--dtype float32"):
        report = pipeline.denoise_file(tmp_path / "faint.tif")
    assert "--dtype float32" in report["warnings"][0]
    with warnings.catch_warnings(action="error"):
        assert pipeline.denoise(photons, dtype="float32").mean() == pytest.approx(photons.mean(), rel=0.02)
        pipeline.denoise(np.random.default_rng(0).poisson(100, (200, 200)))


@pytest.mark.parametrize("bands", [1, 6])
def test_bands_that_would_be_taken_for_columns_are_warned_of(bands):
    scene = np.random.default_rng(0).normal(100, 10, (70, 70, bands))
    with pytest.warns(UserWarning, match="YXC"):
        pipeline.denoise(scene, sigma=10)
    with warnings.catch_warnings(action="error"):
        assert pipeline.denoise(scene, sigma=10, axes="YXC").std() < 3


def test_a_fourth_band_of_uint16_is_denoised():
    scene = np.random.default_rng(0).normal(100, 10, (40, 40, 4)).astype(np.uint16)
    assert pipeline.denoise(scene, sigma=10)[..., 3].std() < 3


def test_the_empty_channel_of_a_merge_stays_empty_under_one_sigma():
    merge = np.random.default_rng(0).normal(100, 15, (60, 60, 3))
    merge[20:30, :, 0] += 80
    merge[..., 2] = 0
    result = pipeline.denoise(merge, sigma=15)
    assert not result[..., 2].any()
    assert result[..., 1].std() < 5


def test_info_tells_what_denoise_would_of_the_output(tmp_path):
    path = str(tmp_path / "rgba.tif")
    tifffile.imwrite(
        path, np.full((20, 20, 4), 200, np.uint8), photometric="rgb", extrasamples=["unassalpha"]
    )
    (warning,) = inspect_job(path, make_job(output="out.tif", dtype="float32"), Progress())["warnings"]
    assert "alpha band of float32" in warning
    with pytest.raises(pipeline.InputError, match="no known suffix"):
        inspect_job(path, make_job(output="out.png"), Progress())


def test_mistakes_are_told_where_the_thing_belongs(tmp_path):
    (tmp_path / "out.zarr.partial").mkdir()
    with pytest.raises(pipeline.InputError, match="unfinished output"):
        pipeline.denoise_file(tmp_path / "out.zarr.partial")
    with pytest.raises(pipeline.InputError, match="denoise_file"):
        pipeline.denoise("big.tif")
    with pytest.raises(pipeline.InputError, match="It belongs to nlm, "):
        make_job(patch_size=7)
