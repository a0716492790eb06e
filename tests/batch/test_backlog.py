import os
import shutil
import threading
import time
from contextlib import contextmanager

import pytest
import tifffile

import pipeline
from pipeline.batch.backlog import Backlog
from pipeline.batch.scan import scan_folder
from pipeline.batch.settling import Watch
from pipeline.job.settings import make_job
from pipeline.storage import parse
from tests.pipeline.scenes import noisy_scene

QUICK = {"method": "nlm", "preset": "fast", "sigma": 10}


def write_image(path, seed=0):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, noisy_scene((48, 56), "uint8", seed=seed))
    return path


def look(folder, output=None, settle_seconds=0, **settings):
    folder, output = parse(folder), parse(output or folder)
    return Backlog(scan_folder(folder, output), output, make_job(**QUICK | settings), None, settle_seconds)


def verdicts(*arguments, **options):
    """For an image that is due, its path and its output's."""
    backlog = look(*arguments, **options)
    for result in backlog.results:
        if result.error:
            raise pipeline.InputError(result.error)
    return {result.name: result.outcome for result in backlog.results} | {
        due.name: (due.input.text, due.output.text) if backlog.watches[due.name].has_settled() else "copying"
        for due in backlog.due
    }


def has_settled(paths, seconds):
    return Watch(paths, seconds).has_settled()


@contextmanager
def growing(path):
    done = threading.Event()

    def append():
        while not done.wait(0.01):
            with open(path, "ab") as file:
                file.write(b"\0")

    thread = threading.Thread(target=append)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def write_set(folder):
    """Two planes of one OME image, a file each, and their companion file."""
    planes = ""
    for z in range(2):
        write_image(folder / f"cell-{z}.tif", seed=z)
        planes += (
            f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="cell-{z}.tif">urn:uuid:{z}</UUID></TiffData>'
        )
    (folder / "cell.companion.ome").write_text(
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="56" SizeY="48" SizeZ="2" '
        f'SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
    )


def test_an_image_is_due_when_it_is_new_or_changed_or_the_settings_are(tmp_path):
    image = write_image(tmp_path / "a.tif")
    due = {"a.tif": (str(image), str(tmp_path / "a.denoised.zarr"))}
    assert verdicts(tmp_path) == due
    pipeline.denoise_file(image, **QUICK)
    assert verdicts(tmp_path) == verdicts(tmp_path, workers=1, tile=64) == {"a.tif": "up_to_date"}
    assert verdicts(tmp_path, strength=2) == due
    write_image(image, seed=1)
    assert verdicts(tmp_path) == due


def test_a_folder_that_was_moved_keeps_its_outputs(tmp_path):
    pipeline.denoise_file(write_image(tmp_path / "old/a.tif"), **QUICK)
    new = (tmp_path / "old").rename(tmp_path / "new")
    assert verdicts(new) == {"a.tif": "up_to_date"}
    write_image(new / "a.tif", seed=1)
    assert verdicts(new)["a.tif"][1] == str(new / "a.denoised.zarr")


def test_the_output_of_another_image_is_kept(tmp_path):
    pipeline.denoise_file(write_image(tmp_path / "one/a.tif"), tmp_path / "out/a.denoised.zarr", **QUICK)
    write_image(tmp_path / "two/a.tif", seed=1)
    with pytest.raises(pipeline.InputError, match="made from another image"):
        verdicts(tmp_path / "two", tmp_path / "out")
    (tmp_path / "one/a.tif").unlink()
    write_image(tmp_path / "one/a.tiff", seed=2)
    with pytest.raises(pipeline.InputError, match="made from another image"):
        verdicts(tmp_path / "one", tmp_path / "out")


def test_what_another_program_wrote_is_kept_unless_overwrite_is_set(tmp_path):
    shutil.copy(write_image(tmp_path / "a.tif"), tmp_path / "a.denoised.zarr")
    with pytest.raises(pipeline.InputError, match="did not write it"):
        verdicts(tmp_path)
    assert verdicts(tmp_path, overwrite=True)["a.tif"][1] == str(tmp_path / "a.denoised.zarr")


def test_a_set_of_files_is_one_image(tmp_path):
    write_set(tmp_path)
    companion = str(tmp_path / "cell.companion.ome")
    assert verdicts(tmp_path) == {"cell.companion.ome": (companion, str(tmp_path / "cell.denoised.ome.zarr"))}


def test_a_set_waits_for_its_other_files(tmp_path):
    write_set(tmp_path)
    with growing(tmp_path / "cell-1.tif"):
        assert verdicts(tmp_path, settle_seconds=60) == {"cell.companion.ome": "copying"}
    with growing((tmp_path / "cell-1.tif").rename(tmp_path / ".cell-1.tif.part")):
        (tmp_path / "cell-0.tif").unlink()
        assert verdicts(tmp_path, settle_seconds=60)["cell.companion.ome"] == "copying"


def test_half_a_file_is_no_failure_until_it_stops_growing(tmp_path):
    image = write_image(tmp_path / "a.tif")
    image.write_bytes(b"II")
    with growing(image):
        assert verdicts(tmp_path, settle_seconds=60) == {"a.tif": "copying"}
    with pytest.raises(pipeline.InputError, match=r"a\.tif"):
        verdicts(tmp_path, settle_seconds=0.1)


def test_a_store_is_being_copied_while_any_file_in_it_changes(tmp_path):
    (tmp_path / "c/0").mkdir(parents=True)
    with growing(tmp_path / "c/0/0"):
        assert not has_settled([parse(tmp_path)], 60)
    assert has_settled([parse(tmp_path)], 0.1)


def test_a_file_from_a_clock_that_runs_ahead_still_settles(tmp_path):
    image = write_image(tmp_path / "a.tif")
    os.utime(image, (time.time() + 86400,) * 2)
    assert has_settled([parse(image)], 0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_up_to_date_is_not_opened_and_a_new_sidecar_is_still_seen(tmp_path, monkeypatch):
    (tmp_path / "b.tfw").write_text("1 0 0 -1 0 0")
    for name in "ab":
        pipeline.denoise_file(write_image(tmp_path / f"{name}.tif"), **QUICK)
    with monkeypatch.context() as patch:
        patch.delattr("pipeline.batch.backlog.open_input")
        assert verdicts(tmp_path) == {"a.tif": "up_to_date", "b.tif": "up_to_date"}
    (tmp_path / "b.tfw").rename(tmp_path / "a.tfw")
    assert [due.name for due in look(tmp_path).due] == ["a.tif", "b.tif"]


def test_a_second_look_reads_no_input_and_still_sees_a_change_that_keeps_size_and_time(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    monkeypatch.setattr("pipeline.batch.glance._WORTH_KEEPING", 1)
    monkeypatch.setattr("pipeline.batch.glance._CLOCK_TICK", 0)
    pipeline.denoise_file(image := write_image(tmp_path / "a.tif"), **QUICK)
    assert verdicts(tmp_path) == {"a.tif": "up_to_date"}
    with monkeypatch.context() as patch:
        patch.delattr("pipeline.storage.digests._sample")
        assert verdicts(tmp_path) == {"a.tif": "up_to_date"}
    before = image.stat()
    os.utime(write_image(image, seed=1), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert len(look(tmp_path).due) == 1


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"strength": 2}, "strength was 1.0 and is 2.0."),
        ({"sigma": 12}, "sigma is now 12."),
        (
            {"method": "bm3d", "dtype": "float32"},
            "method was nlm and is bm3d, dtype was uint8 and is float32.",
        ),
        ({"nodata": 0}, "nodata = 0.0"),
    ],
)
def test_a_look_says_how_much_a_change_of_settings_redoes_and_why(tmp_path, change, said):
    pipeline.denoise_file(write_image(tmp_path / "a.tif"), **QUICK)
    write_image(tmp_path / "new.tif")
    assert not list(look(tmp_path).announcements())
    (announcement,) = look(tmp_path, **change).announcements()
    assert said in announcement
    assert f"1 ({48 * 56 / 1e6} MP)" in announcement
