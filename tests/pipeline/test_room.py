"""A disk that is too small. Each need is taken from the size of a real output."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pipeline.commands.cli import main
from pipeline.errors import InputError
from tests.pipeline.scenes import noisy_scene
from tests.pipeline.shards import denoise, writes

pytestmark = pytest.mark.filterwarnings("ignore:The output may not fit")


@pytest.fixture
def leave(tmp_path, monkeypatch):
    """Sets the bytes that are free."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pipeline.resume.room._CROP_SIDE", 64)
    tifffile.imwrite("in.tif", noisy_scene((512, 640)))
    return lambda free: monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**12, 10**12 - free, free))


def size(output):
    return sum(file.stat().st_size for file in Path(output).rglob("*") if file.is_file())


def test_it_is_refused_before_the_work_when_sure_and_warned_of_when_in_doubt(leave, monkeypatch):
    denoise("measure.zarr")
    leave(size("measure.zarr") // 2)
    written = writes(monkeypatch)
    with pytest.raises(InputError, match="cannot fit"):
        denoise()
    assert (written, sorted(os.listdir())) == ([], ["in.tif", "measure.zarr"])
    leave(size("measure.zarr"))
    assert "may not fit" in denoise()["warnings"][0]
    leave(1.4 * size("measure.zarr"))
    assert denoise("enough.zarr")["warnings"] == []
    assert "may not fit" in denoise("a-second-copy.tif")["warnings"][0]


def test_an_image_that_is_mostly_blank_is_not_refused(leave):
    pixels = np.zeros((1024, 1024), "float32")
    pixels[:256, :256] = noisy_scene((256, 256))
    tifffile.imwrite("in.tif", pixels)
    leave(pixels.nbytes // 4)
    assert denoise()["warnings"] == []
    assert size("out.zarr") < pixels.nbytes // 4


def test_a_batch_warns_of_what_all_its_images_need(leave, capsys):
    shutil.copy("in.tif", "two.tif")
    leave(os.path.getsize("in.tif") * 1.5)
    assert main(["batch", ".", "-o", "out", "--dry-run"]) == 0
    assert "2.621 MB, and 1.96" in capsys.readouterr().err
