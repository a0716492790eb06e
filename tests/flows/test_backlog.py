import os
import shutil
import threading
import time
from contextlib import contextmanager

import pytest
import tifffile

import pipeline
from flows.backlog import Backlog
from flows.scan import scan_folder
from flows.settling import has_settled
from pipeline.job.settings import make_job
from pipeline.storage import parse
from tests.pipeline.scenes import noisy_scene

QUICK = {"method": "nlm", "preset": "fast", "sigma": 10}


def write_image(path, seed=0):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, noisy_scene((48, 56), "uint8", seed=seed))
    return path


def verdicts(folder, output=None, settle_seconds=0, **settings):
    output = str(output or folder)
    backlog = Backlog(
        scan_folder(str(folder), output), output, None, settle_seconds, make_job(**QUICK | settings)
    )
    return {name: backlog.examine(name) for name in backlog}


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
    assert verdicts(new)["a.tif"].output == str(new / "a.denoised.zarr")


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
    assert verdicts(tmp_path, overwrite=True)["a.tif"].output == str(tmp_path / "a.denoised.zarr")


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
