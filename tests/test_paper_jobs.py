"""The job files that hold the papers' own settings."""

from pathlib import Path

import pytest

from engine.methods import METHODS
from pipeline.job.settings import make_job

FOLDER = Path(__file__).parents[1] / "configs" / "papers"
FILES = sorted(FOLDER.glob("*.toml"))


def test_every_file_loads_and_every_method_has_one():
    assert {make_job(file).method for file in FILES} == set(METHODS) - {"lowrank"}  # It follows no one paper.


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_paper_runs_at_one_scale_and_with_the_noise_left_to_the_user(file):
    job = make_job(file)
    assert getattr(job.denoiser, "scales", 1) == 1
    assert (job.sigma, job.noise, job.strength) == (None, "auto", 1)


def test_bm3d_s_thresholds_are_the_paper_s_at_sigma_25():
    method = make_job(FOLDER / "thesis-bm3d.toml").denoiser
    assert [method.match_threshold * 25**2, method.wiener_match_threshold * 25**2] == pytest.approx(
        [2500, 400]
    )


def test_the_two_bm3d_files_of_the_thesis_differ_only_in_the_weights():
    plain, weighted = (make_job(FOLDER / f"thesis-{name}.toml") for name in ("bm3d", "bm3d-pw"))
    assert plain.parameters == weighted.parameters
