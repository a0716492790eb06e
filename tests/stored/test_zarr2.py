"""Outputs in Zarr format 2 must open, whole, for good. The samples are of version 1's input and job file."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pipeline.formats import open_source
from pipeline.image.planes import whole
from pipeline.job.settings import make_job
from pipeline.run import output_state
from tests.stored.make import CHANGED_NS, INPUT

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("name", ["two.zarr", "two.ome.zarr"])
def test_an_output_keeps_its_pixels_and_metadata_and_is_still_up_to_date(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(FOLDER / "v1", tmp_path / "v1"))
    os.utime(INPUT, ns=(CHANGED_NS, CHANGED_NS))
    (image,) = open_source(output := str(FOLDER / "zarr2" / name)).images
    np.testing.assert_array_equal(image.pixels[whole(image)], tifffile.imread("out.tif"))
    assert [channel.name for channel in image.metadata.channels] == ["DAPI", "GFP"]
    states = [output_state(INPUT, make_job("job.toml", output=output, zarr_format=n)) for n in (2, 3)]
    assert states == ["current", "stale"]
