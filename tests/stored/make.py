"""Write a sample of all that users store. When a format version rises, add a folder; never change an old one.

python -m tests.stored.make tests/stored/v1
python -m tests.stored.make tests/stored/v2/stack --stack
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile

import pipeline

INPUT = "in.ome.tif"
OUTPUTS = ("out.zarr", "out.ome.zarr", "out.tif", "out.ome.tif")
CHANGED_NS = 10**18
"""The input's time of change is part of its fingerprint, and git does not keep it."""

JOB = """format_version = 1
method = "nlm"
preset = "fast"
noise = "noise.json"
strength = 1.25

[parameters]
search_radius = 2
"""


def write_planes():
    ramps = np.linspace(20, 400, 2 * 200 * 200).reshape(2, 200, 200)
    pixels = np.random.default_rng(0).poisson(ramps).astype(np.uint16)
    metadata = {
        "axes": "CYX",
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.5,
        "Channel": {"Name": ["DAPI", "GFP"]},
    }
    tifffile.imwrite(INPUT, pixels[:, :12, :16], metadata=metadata)
    os.utime(INPUT, ns=(CHANGED_NS, CHANGED_NS))
    Path("noise.json").write_text(json.dumps(pipeline.estimate_noise(pixels, axes="CYX").to_dict()))
    Path("job.toml").write_text(JOB)
    reports = [pipeline.denoise_file(INPUT, output, config="job.toml") for output in OUTPUTS]
    Path("report.json").write_text(json.dumps(reports[0]))
    with patch("pipeline.run.write_output", side_effect=OSError), suppress(OSError):
        pipeline.denoise_file(INPUT, "unfinished.zarr", config="job.toml")


def write_stack():
    """One whose planes and bands are filtered together."""
    z, c, y, x = np.indices((6, 4, 24, 28))
    clean = 100 + (20 + 10 * c) * np.sin((x + z) / 3) * np.cos(y / 4)
    pixels = np.random.default_rng(0).normal(clean, 5).astype(np.uint8)
    tifffile.imwrite(INPUT, pixels, photometric="minisblack", metadata={"axes": "ZCYX"})
    os.utime(INPUT, ns=(CHANGED_NS, CHANGED_NS))
    Path("report.json").write_text(json.dumps(pipeline.denoise_file(INPUT, "out.ome.zarr", across="ZC")))
    with patch("pipeline.run.write_output", side_effect=OSError), suppress(OSError):
        pipeline.denoise_file(INPUT, "unfinished.ome.zarr", across="ZC")


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    write_stack() if "--stack" in sys.argv else write_planes()
