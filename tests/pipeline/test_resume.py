"""Runs that fail part of the way, and what the next run makes of their work."""

import asyncio
import errno
import itertools
import json
import os
import shutil
import signal
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
import zarr

import pipeline
from engine.across import Across
from engine.nlm.method import Nlm
from pipeline.errors import InputError, OutputClaimedError
from pipeline.image.planes import read_stored
from pipeline.job.progress import Progress
from pipeline.job.settings import make_job
from pipeline.run import denoise_images, find_noises, finish, output_state, prepare_run
from pipeline.schedule import grid, staging
from tests.pipeline.scenes import noisy_scene
from tests.pipeline.shards import JOB, NOISY, SHARDS, denoise, expected, fail_after, read, writes

pytestmark = pytest.mark.usefixtures("small_shards")


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.zarr", "out.tif", "out.ome.tif"])
def test_after_a_full_disk_only_the_missing_shards_are_made(output, monkeypatch):
    first = fail_after(7, output)
    assert not os.path.exists(output)
    second = writes(monkeypatch)
    report = denoise(output, tile=64, workers=2)
    assert len(first + second) == len({*first, *second}) == SHARDS
    assert (report["tiles_reused"], report["tiles_total"]) == (7, SHARDS)
    assert np.array_equal(read(output), expected())
    assert sorted(os.listdir()) == ["in.tif", output]


def test_after_a_failed_read_only_the_missing_regions_are_made(monkeypatch):
    def failing(image, box):
        if box[0].stop == len(NOISY):
            raise OSError(errno.EIO, "Input/output error")
        return read_stored(image, box)

    monkeypatch.setattr("pipeline.schedule.plan._REGION_SIDE", 1)
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.schedule.region.read_stored", failing)
        first = writes(patch)
        with pytest.raises(OSError, match="Input/output"):
            denoise(tile=64)
    assert denoise(tile=64)["tiles_reused"] == len(first) > 0
    assert np.array_equal(read("out.zarr"), expected())


def test_sigterm_within_a_zarr_call_writes_nothing_more(monkeypatch):
    ended, store = threading.Event(), zarr.storage.MemoryStore.set

    async def interrupted(self, key, *arguments):
        if key.startswith("c/") and os.path.exists("out.ome.zarr.partial/assembled"):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            await asyncio.sleep(0.3)
            await store(self, key, *arguments)
            return ended.set()
        await store(self, key, *arguments)

    monkeypatch.setattr(zarr.storage.MemoryStore, "set", interrupted)
    with pytest.raises(KeyboardInterrupt):
        denoise("out.ome.zarr")
    assert ended.wait(10)
    assert not os.path.exists("out.ome.zarr.partial/assembled")
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_last_step_that_is_retried_keeps_the_assembled_output(monkeypatch):
    run = prepare_run("in.tif", make_job(output="out.zarr", **JOB))
    with run.workspace.claim():
        noises = find_noises(run)
        reused = denoise_images(run, noises, Progress())
        with monkeypatch.context() as patch:
            patch.setattr(
                "pipeline.resume.workspace.move_into_place", Mock(side_effect=OSError("Stale handle"))
            )
            with pytest.raises(OSError, match="Stale"):
                finish(run, noises, reused)
        monkeypatch.setattr("pipeline.run.write_output", Mock(side_effect=AssertionError))
        finish(run, noises, reused)
    assert np.array_equal(read("out.zarr"), expected())


def test_a_measured_noise_model_is_kept_to_the_bit():
    fail_after(7, "floats.zarr", sigma=None, dtype="float64")
    denoise("floats.zarr", sigma=None, dtype="float64")
    assert np.array_equal(read("floats.zarr"), expected(sigma=None, dtype="float64"))


def test_blank_shards_count_as_done_and_deleted_ones_do_not(monkeypatch):
    noisy = NOISY.copy()
    noisy[:64] = 0
    tifffile.imwrite("in.tif", noisy)
    first = fail_after(12, nodata=0)
    assert not os.path.getsize(first[0])
    os.unlink(first[-1])
    second = writes(monkeypatch)
    denoise(nodata=0)
    assert (len(second), first[-1] in second) == (SHARDS - 11, True)
    assert np.array_equal(read("out.zarr"), expected(noisy, nodata=0))


@pytest.mark.parametrize(
    "change", [{"sigma": 11}, {"strength": 2}, {"dtype": "float32"}, {"nodata": 90}, {"search_radius": 2}]
)
def test_other_settings_are_never_mixed_in(change):
    fail_after(7)
    with pytest.raises(InputError, match=r"other settings.*--overwrite"):
        denoise(**change)
    assert denoise(**change, overwrite=True)["tiles_reused"] == 0
    assert np.array_equal(read("out.zarr"), expected(**change))


def test_a_default_flag_that_is_spelt_out_is_no_other_setting():
    fail_after(7)
    assert denoise(strength=1, method="bm3d", noise="auto", tile=64)["tiles_reused"] == 7


def test_a_noise_file_counts_by_its_content():
    Path("noise.json").write_text(json.dumps(pipeline.estimate_noise(NOISY).to_dict()))
    fail_after(7, sigma=None, noise="noise.json")
    Path("noise.json").write_text(json.dumps(pipeline.estimate_noise(NOISY * 2).to_dict()))
    with pytest.raises(InputError, match="other settings"):
        denoise(sigma=None, noise="noise.json")


def test_a_changed_file_is_noticed_though_its_size_and_time_are_the_same():
    fail_after(7)
    before = os.stat("in.tif")
    tifffile.imwrite("in.tif", NOISY[::-1])
    os.utime("in.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="has changed"):
        denoise()


def test_one_changed_chunk_of_a_store_is_noticed():
    store = zarr.create_array("in.zarr", data=NOISY, chunks=(50, 50), compressors=None)
    fail_after(7, input="in.zarr")
    store[200, 200] = 0
    with pytest.raises(InputError, match="has changed"):
        denoise(input="in.zarr")


def test_an_input_that_changes_during_the_run_gives_no_output(monkeypatch):
    write = staging.Staged._save
    monkeypatch.setattr(staging.Staged, "_save", lambda *a: (write(*a), os.utime("in.tif", (1, 1))))
    with pytest.raises(InputError, match="changed during the run"):
        denoise()
    assert not os.path.exists("out.zarr")


@pytest.mark.parametrize(
    ("change", "message"), [({"pixels_version": 0}, "another version"), ({"format_version": 2}, "newer")]
)
def test_the_work_of_another_release_is_left_alone(change, message):
    written = fail_after(7)
    record = Path("out.zarr.partial/resume.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(InputError, match=message):
        denoise()
    assert all(map(os.path.exists, written))


def test_every_file_is_on_disk_before_it_has_its_name(monkeypatch):
    synced, named, fsync, replace = set(), [], os.fsync, os.replace

    def checked(source, target):
        if not str(target).startswith("out.ome.zarr.partial/assembled/"):
            inside = [source, *Path(source).rglob("*")]
            named.append(all(os.stat(path).st_ino in synced for path in inside))
            synced.difference_update(os.stat(path).st_ino for path in inside)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.add(os.fstat(file).st_ino)))
    monkeypatch.setattr(os, "replace", checked)
    denoise("out.ome.zarr")
    assert len(named) > SHARDS
    assert all(named)


@pytest.mark.parametrize("output", ["out.zarr", "out.tif"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kill_at_any_change_of_a_name_loses_neither_result(output, overwrite, tmp_path, monkeypatch):
    """The folder is copied as it is before each such change, and a new run starts from each copy."""
    noisy, moments = NOISY[:60, :100], itertools.count()
    os.mkdir("live")
    monkeypatch.chdir("live")
    tifffile.imwrite("in.tif", noisy)
    results = [expected(noisy)]
    if overwrite:
        denoise(output, sigma=3)
        results.append(read(output))

    def copying(change):
        def changed(*arguments, **options):
            shutil.copytree(tmp_path / "live", tmp_path / f"kill-{next(moments)}")
            change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        denoise(output, overwrite=overwrite)
    assert next(moments) > 10
    for folder in tmp_path.glob("kill-*"):
        monkeypatch.chdir(folder)
        if os.path.exists(output):
            assert any(np.array_equal(read(output), result) for result in results)
        elif overwrite:
            assert os.path.exists(f"{output}.partial/replaced")
        denoise(output, overwrite=overwrite)
        assert np.array_equal(read(output), results[0])
        assert sorted(os.listdir()) == ["in.tif", output]


def test_a_live_claim_refuses_a_second_run_and_keeps_its_work():
    written = fail_after(7)
    with prepare_run("in.tif", make_job(output="out.zarr", **JOB)).workspace.claim():
        with pytest.raises(OutputClaimedError):
            denoise(sigma=3, overwrite=True)
        assert all(map(os.path.exists, written))


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.zarr", "out.tif", "out.ome.tif"])
def test_an_output_is_current_until_its_input_or_settings_change(output):
    def state(**settings):
        return output_state("in.tif", make_job(output=output, **JOB | settings))

    assert state() == "absent"
    denoise(output)
    assert (state(), state(tile=99, workers=2), state(strength=2)) == ("current", "current", "stale")
    tifffile.imwrite("in.tif", NOISY + 1)
    assert state() == "stale"
    shutil.copy("in.tif", output := "copy.tif")
    assert state() == "foreign"


def test_a_stack_in_deep_chunks_resumes_and_gives_the_pixels_of_a_flat_one():
    stack = noisy_scene((12, 40, 70), "uint16")
    zarr.create_array("in.zarr", data=stack, chunks=(10, 16, 16))
    fail_after(4, input="in.zarr", across="none")
    denoise(input="in.zarr", across="none")
    assert zarr.open_array("out.zarr").shards == (4, 32, 32)
    assert np.array_equal(read("out.zarr"), pipeline.denoise(stack, **JOB | {"across": "none"}))


def test_a_stack_whose_planes_are_filtered_together_resumes(monkeypatch):
    monkeypatch.setattr(grid, "_CROSSED_SIDE", 32)
    tifffile.imwrite("in.tif", stack := noisy_scene((12, 40, 70), "uint16"))
    fail_after(4)
    assert denoise(tile=32)["across"]["axes"] == "Q"
    assert np.array_equal(read("out.zarr"), expected(stack))


def test_what_the_first_release_began_is_finished_with_its_pixels(monkeypatch):
    tifffile.imwrite("in.tif", stack := noisy_scene((3, 70, 70), "uint16"), photometric="minisblack")
    job = {"output": "out.zarr", "sigma": 10, "tile": 64}
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.resume.workspace.PIXELS_VERSION", 1)
        patch.setattr("pipeline.run.inputs.choose_across", lambda *_, **__: Across())
        writes(patch, 4)
        with pytest.raises(OSError, match="No space"):
            pipeline.denoise_file("in.tif", **job)
    assert pipeline.denoise_file("in.tif", **job)["tiles_reused"] > 0
    assert np.array_equal(read("out.zarr"), pipeline.denoise(stack, sigma=10, shrinkage="plain"))


def test_a_retuned_preset_neither_outdates_an_output_nor_passes_it_off_as_another(monkeypatch):
    job = {"method": "nlm", "preset": "fast", "sigma": 10, "output": "out.zarr"}
    pipeline.denoise_file("in.tif", **job)
    monkeypatch.setitem(Nlm.presets["fast"], "h", 0.9)
    assert output_state("in.tif", make_job(**job)) == "current"
    assert output_state("in.tif", make_job(**job, h=0.9)) == "stale"
