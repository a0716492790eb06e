"""An instrument writes a new image under an old name."""

import itertools
import os
import shutil
import uuid
from pathlib import Path

import numpy as np
import pytest

from pipeline.resume import publishing
from tests.batch.images import outcomes, write_image
from tests.pipeline.shards import read


@pytest.mark.parametrize("suffix", [".zarr", ".ome.zarr", ".tif", ".ome.tif"])
def test_every_earlier_result_is_kept_under_the_name_that_is_given(batch, suffix):
    command, expected, kept = f". -o . --suffix {suffix}", [], []
    for seed in range(3):
        expected.append(write_image("scan.tif", seed))
        kept.append(batch(command)[1]["./scan.tif"].get("kept"))
    assert kept[0] is None
    for name, pixels in zip([*kept[1:], f"scan.denoised{suffix}"], expected, strict=True):
        assert np.array_equal(read(name), pixels)
    assert outcomes(batch(command)[1]) == {"./scan.tif": "up_to_date"}
    write_image("scan.tif", 3)
    assert "kept" not in batch(f"{command} --overwrite")[1]["./scan.tif"]
    assert len(os.listdir()) == 4


def test_what_gdal_keeps_beside_a_result_goes_with_it(batch):
    for seed in range(2):
        write_image("scan.tif", seed)
        image = batch("scan.tif -o out --suffix .tif")[1]["scan.tif"]
        Path("out/scan.denoised.tif.aux.xml").write_text(str(seed))
    assert Path(f"{image['kept']}.aux.xml").read_text() == "0"


def test_a_kill_at_any_change_of_a_name_loses_no_result(batch, tmp_path, monkeypatch):
    """The folder is copied as it is before each such change, and a new run starts from each copy."""
    expected, moments = [write_image("live/scan.tif")], itertools.count()
    monkeypatch.chdir("live")
    batch("scan.tif -o out")
    expected.append(write_image("scan.tif", 1))

    def copying(change):
        def changed(*arguments):
            shutil.copytree(tmp_path / "live", tmp_path / f"kill-{next(moments)}")
            change(*arguments)

        return changed

    with monkeypatch.context() as patch:
        for name in ("rename", "replace"):
            patch.setattr(os, name, copying(getattr(os, name)))
        batch("scan.tif -o out")
    assert next(moments) > 5
    shutil.rmtree(tmp_path / "live")  # Or the copies' outputs would count as those of another image.
    for folder in tmp_path.glob("kill-*"):
        monkeypatch.chdir(folder)
        assert batch("scan.tif -o out")[0] == 0
        assert np.array_equal([read(f"out/{name}") for name in sorted(os.listdir("out"))[::-1]], expected)


def test_it_is_kept_in_an_object_store_too_and_only_once_if_a_copy_is_cut(batch, s3, monkeypatch):
    def cut_short(copy, keys):
        # First as the earlier result is copied aside, and then as the new one takes its place.
        if next(copies) in (1, 6):
            raise OSError("The network is down")
        for_each(copy, keys)

    s3.mkdir(bucket := uuid.uuid4().hex)
    expected, copies, for_each = [write_image("scan.tif")], itertools.count(), publishing.for_each
    batch("scan.tif -o out")
    s3.put("out/scan.denoised.zarr", f"{bucket}/scan.denoised.zarr", recursive=True)
    expected.append(write_image("scan.tif", 1))
    monkeypatch.setattr(publishing, "for_each", cut_short)
    assert [batch(f"scan.tif -o s3://{bucket}")[0] for _ in range(3)] == [1, 1, 0]
    assert np.array_equal([read(f"s3://{key}") for key in sorted(s3.ls(bucket))[::-1]], expected)
