"""Version 2 of the noise model must open, whole, and mean the same, for good. The samples hold every key."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import pipeline
from pipeline.job.settings import make_job
from pipeline.noise.model_file import load_model
from pipeline.run import output_state
from tests.stored.make import CHANGED_NS, INPUT

FOLDER = Path(__file__).parent / "v2"

# For each sample: the RMS of what the paper's BM3D removes from each channel.
RECORDED = {"noise.json": [10.0701, 9.1902, 13.5952, 13.6335, 0.0], "mosaic.json": [12.3231]}


@pytest.mark.parametrize("name", RECORDED)
def test_a_noise_model_is_read_with_every_value(name):
    assert load_model(str(FOLDER / name)).to_dict() == json.loads((FOLDER / name).read_text())


def removed_by(name, channels):
    y, x = np.indices((40, 50))
    clean = 60 + 40 * np.sin(x / 9) + 70 * np.exp(-((y - 20) ** 2 + (x - 14) ** 2) / 3)
    # The one stream that numpy promises never to change.
    noisy = clean + np.random.RandomState(0).normal(0, 14, (4, channels, 40, 50))
    noisy[:, 0, 30:34, 20:30] = -9999
    result = pipeline.denoise(noisy, axes="ZCYX", noise=FOLDER / name, shrinkage="plain")
    return np.sqrt(np.mean((result - noisy) ** 2, axis=(0, 2, 3)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RECORDED)
def test_a_noise_model_keeps_its_meaning(name):
    wanted = RECORDED[name]
    assert removed_by(name, len(wanted)) == pytest.approx(wanted, rel=3e-4)


@pytest.fixture
def _in_the_stack_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDER / "stack", tmp_path / "stack"))
    os.utime(INPUT, ns=(CHANGED_NS, CHANGED_NS))


@pytest.mark.usefixtures("_in_the_stack_sample")
def test_an_output_across_planes_and_bands_is_still_up_to_date():
    assert output_state(INPUT, make_job(output="out.ome.zarr", across="ZC")) == "current"
    assert output_state(INPUT, make_job(output="out.ome.zarr", across="Z")) == "stale"


@pytest.mark.usefixtures("_in_the_stack_sample")
def test_an_unfinished_one_resumes():
    report = pipeline.denoise_file(INPUT, "unfinished.ome.zarr", across="ZC")
    assert (report["tiles_reused"], report["across"]["axes"]) == (report["tiles_total"], "ZC")
    np.testing.assert_array_equal(
        *(zarr.open_array(f"{name}.ome.zarr/0")[:] for name in ("unfinished", "out"))
    )
