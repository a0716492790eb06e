"""What holds for every field's format, from file to file."""

import gzip
import logging
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pipeline
from benchmarks.field_formats import FORMATS
from benchmarks.library_files import dicom_slice, save_dicom
from pipeline.commands.cli import main
from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image.planes import whole
from pipeline.job.settings import make_job
from pipeline.run import output_state
from tests.formats.fields.checks import draw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pipeline.run")

PIXELS = draw((2, 40, 50))
FOLDERS = ("n5", "dicom", "tiffs")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(kind, folder="."):
    FORMATS[kind](path := Path(folder, f"in.{kind}"), PIXELS)
    return str(path)


def read(path):
    (image,) = open_source(path).images
    return image.pixels[whole(image)].reshape(PIXELS.shape)


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind not in FOLDERS])
def test_a_file_is_read_from_a_web_server(kind, web):
    np.testing.assert_array_equal(read(f"{web.url}/{write(kind)}"), PIXELS)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_file_is_refused_by_name_and_in_silence(kind, capfd, caplog):
    path = write(kind)
    file = max((each for each in Path().rglob("*") if each.is_file()), key=lambda each: each.stat().st_size)
    data = file.read_bytes()
    for length in (10, 300, len(data) // 2, len(data) - 3000):
        file.write_bytes(data[:length])
        with pytest.raises(InputError, match=rf"in\.{kind}") as refusal:
            read(path)
        assert not re.search(r"\\x\w\w|codec|unpack(_from)? requires", str(refusal.value))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("output", ["out.mrc", "out.nii", "OUT.NII.GZ", "out.fits"])
def test_an_output_knows_whether_it_is_up_to_date_and_can_be_replaced(output):
    path = Path(write("mrc")).rename("it's a long name & has spaces " * 3).name
    pipeline.denoise_file(path, output, sigma=0)
    assert output_state(path, make_job(output=output, sigma=0)) == "current"
    assert output_state(path, make_job(output=output, sigma=1)) == "stale"
    assert output_state(output, make_job(output=path)) == "foreign"
    pipeline.denoise_file(path, output, sigma=0, dtype="float32", overwrite=True)
    np.testing.assert_array_equal(read(output), PIXELS.astype("f4"), strict=True)


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_nothing_of_a_patient_reaches_an_output_a_report_or_a_log(capfd, caplog):
    texts = (
        "PatientName",
        "PatientID",
        "SeriesDescription",
        "InstitutionName",
        "RescaleType",
        "SeriesInstanceUID",
    )
    for depth, plane in enumerate(PIXELS):
        tags = dict.fromkeys(texts, "Surname") | {"PatientBirthDate": "19310704"}
        save_dicom(Path(f"ct/{depth}"), dicom_slice(plane, depth, **tags))
    caplog.clear()
    caplog.set_level(logging.INFO)
    for output in ("a.zarr", "a.ome.zarr", "a.tif", "a.ome.tif", "a.nii.gz", "a.mrc", "a.fits"):
        assert main(["denoise", "ct", "-o", f"made/{output}", "--sigma", "0", "--json"]) == 0
    said = "".join([*capfd.readouterr(), caplog.text]).encode()
    said += b"".join(file.read_bytes() for file in Path("made").rglob("*") if file.is_file())
    said += gzip.decompress(Path("made/a.nii.gz").read_bytes())
    assert b"fingerprint" in said
    assert b"Surname" not in said
    assert b"19310704" not in said


def test_no_reader_is_loaded_at_the_start_and_a_missing_one_is_named():
    script = """
import sys
from pipeline.commands.cli import main
import pipeline.run
from pipeline.formats import library
assert not library._OPTIONAL & set(sys.modules)
assert main(["denoise", "in.dm4", "--sigma", "0"]) == 0 and "ncempy" not in sys.modules
sys.modules["mrcfile"] = None
sys.exit(main(["denoise", "in.mrc"]))
"""
    write("mrc"), write("dm4")
    root = str(Path(pipeline.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", f"__import__('sys').path.insert(0, {root!r})" + script],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.endswith("Run: pip install mrcfile\n")) == (2, True), done.stderr
