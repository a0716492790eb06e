import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from pipeline.batch.settings import make_batch_job
from tests.batch.images import QUICK, outcomes, write_image
from tests.pipeline.shards import fail_after, read


def test_files_and_folders_go_to_their_own_outputs_past_a_failure(batch):
    expected = {
        "a": write_image("in/a.tif"),
        "x/b": write_image("in/x/b.tif", 1),
        "c": write_image("c.tif", 2),
    }
    Path("in/bad.tif").write_bytes(Path("c.tif").read_bytes()[:999])
    Path("in/notes.txt").touch()
    status, images, err = batch("in c.tif missing.tif -o out --suffix .tif")
    assert (status, err.count("Failed: "), err.count("100%")) == (1, 2, 1)
    assert outcomes(images) == dict.fromkeys(["in/a.tif", "in/x/b.tif", "c.tif"], "denoised") | {
        "in/bad.tif": "failed",
        "missing.tif": "failed",
        "in/notes.txt": "ignored",
    }
    assert images["c.tif"] == {"output": "out/c.denoised.tif", "outcome": "denoised", "error": None}
    assert "does not exist" in images["missing.tif"]["error"]
    for stem, pixels in expected.items():
        assert np.array_equal(read(f"out/{stem}.denoised.tif"), pixels)
    status, images, err = batch("in c.tif -o out --suffix .tif --pattern *[ac].tif")
    assert (status, err) == (0, "")
    assert outcomes(images) == {"in/a.tif": "up_to_date", "c.tif": "up_to_date", "in/notes.txt": "ignored"}


def test_a_dry_run_tells_what_would_be_redone_and_writes_nothing(batch):
    before = write_image("a.tif")
    assert batch("a.tif -o out --dry-run")[1]["a.tif"]["output"] == "out/a.denoised.zarr"
    assert os.listdir() == ["a.tif"]
    batch("a.tif -o out")
    assert "strength was 1.0 and is 2.0" in batch("a.tif -o out --strength 2 --dry-run")[2]
    assert np.array_equal(read("out/a.denoised.zarr"), before)
    assert batch("a.tif -o out --strength 2")[2].startswith("The settings have changed")
    assert not np.array_equal(read("out/a.denoised.zarr"), before)
    assert os.listdir("out") == ["a.denoised.zarr"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.tif", "with -o"),
        ("a.tif -o a.tif", "Give a folder"),
        ("a.tif -o out --suffix .bmp", ".ome.zarr"),
        ("a.tif -o out --config empty.toml", "is empty"),
        ("a.tif -o out --config one.toml", "a folder has many"),
    ],
)
def test_bad_usage_is_refused_before_any_work(batch, monkeypatch, arguments, cause):
    monkeypatch.setattr("pipeline.batch.settings._SAVING_SECONDS", 0)
    write_image("a.tif")
    Path("empty.toml").write_text("\ufeff# For the confocal\n", encoding="utf-8")
    Path("one.toml").write_text('output = "one.zarr"')
    status, _, err = batch(arguments)
    assert (status, cause in err, os.path.exists("out")) == (2, True, False)


@pytest.mark.parametrize("at_first", ["", "strength = 1"])
def test_a_job_file_that_is_being_saved_is_read_once_it_is_whole(tmp_path, at_first):
    (config := tmp_path / "job.toml").write_text(at_first)
    threading.Timer(0.1, config.write_text, ["strength = 1.5"]).start()
    assert make_batch_job(config=config).strength == 1.5


def test_the_progress_of_a_resumed_batch_counts_what_is_left(batch, monkeypatch):
    monkeypatch.setattr("pipeline.schedule.plan._REGION_SIDE", 1)
    expected = write_image("a.tif", shape=(16, 4096))
    fail_after(2, "out/a.denoised.zarr", "a.tif", **QUICK)
    assert re.findall(r"(\d+)%[.,]", batch("a.tif -o out")[2]) == ["50", "50", "100"]
    assert np.array_equal(read("out/a.denoised.zarr"), expected)
