"""What users stored in version 1 of each format must open, whole, for good. `make.py` wrote the samples."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import pipeline
from pipeline.formats import open_source
from pipeline.image.planes import whole
from pipeline.job.settings import make_job
from pipeline.noise.model_file import load_model
from pipeline.resume.stored_report import read_report
from pipeline.run import output_state
from pipeline.storage import parse
from tests.stored.make import CHANGED_NS, INPUT, OUTPUTS


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1"))
    os.utime(INPUT, ns=(CHANGED_NS, CHANGED_NS))


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_output_keeps_its_pixels_metadata_and_report(output):
    (image,) = open_source(output).images
    np.testing.assert_array_equal(image.pixels[whole(image)], tifffile.imread("out.tif"))
    assert image.axes == "CYX"
    assert [image.metadata.axes[axis].spacing for axis in "YX"] == [0.5, 0.25]
    assert [channel.name for channel in image.metadata.channels] == ["DAPI", "GFP"]
    assert read_report(parse(output))["parameters"]["search_radius"] == 2


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_output_is_still_up_to_date_for_its_job_file_and_no_other(output):
    assert output_state(INPUT, make_job("job.toml", output=output)) == "current"
    assert output_state(INPUT, make_job("job.toml", output=output, search_radius=3)) == "stale"


@pytest.mark.parametrize("name", ["noise.json", "report.json"])
def test_a_noise_model_is_read_with_every_value(name):
    stored = json.loads(Path("noise.json").read_text())["channels"]
    for read, wanted in zip(load_model(name).to_dict()["channels"], stored, strict=True):
        for key, value in wanted.items():
            np.testing.assert_allclose(read[key], value)


@pytest.mark.filterwarnings("ignore:A Zarr array has no standard place")
def test_an_unfinished_output_resumes():
    report = pipeline.denoise_file(INPUT, "unfinished.zarr", config="job.toml")
    assert report["tiles_reused"] == report["tiles_total"]
    np.testing.assert_array_equal(zarr.open_array("unfinished.zarr")[:], tifffile.imread("out.tif"))


def test_the_report_of_a_newer_release_is_neither_trusted_nor_replaced():
    document = json.loads(Path("out.zarr/zarr.json").read_text())
    (report := document["attributes"]["tiledenoise"]["report"])["format_version"] = 10**6
    Path("out.zarr/zarr.json").write_text(json.dumps(document))
    Path("report.json").write_text(json.dumps(report))
    with pytest.raises(pipeline.InputError, match="newer tiledenoise"):
        output_state(INPUT, make_job("job.toml", output="out.zarr"))
    with pytest.raises(pipeline.InputError, match="newer tiledenoise"):
        load_model("report.json")
