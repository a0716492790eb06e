"""Peak memory on a small and a large file of each field's format, which shows whether it streams.

    python -m benchmarks.streaming FOLDER [--planes 4 64] [--reading] [--only czi nd2 .mrc ...]

Each file has so many planes of 4096² uint16, so 64 make 2.1 GB. It goes through `--sigma 0` to Zarr, which
reads and writes as a job does, but leaves out the kernels. `--reading` is quicker: on Linux, it only reads a
job's regions, one by one. FOLDER is for scratch files, and needs 9 GB.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.field_formats import FORMATS
from benchmarks.scale import measure
from benchmarks.vendor_files import Array

_OUTPUTS = (".mrc", ".nii", ".nii.gz", ".fits")
_COMPRESSED = ("zstd.czi", "zipped.nd2", "n5", "nii.gz", "fits.fz", "jp2")
"""These get noise, so that their files are large. A repeating pattern makes the other runs quicker."""

# The peak in `getrusage` would start at the parent's size.
_READER = """
import re, sys, time
from pipeline.formats import open_source
from pipeline.run.inputs import plan_for
from pipeline.job.settings import Job
(image,) = open_source(sys.argv[1]).images
plan = plan_for(image, Job(workers=2))
for box in plan.regions():
    image.pixels[plan.widened(box, plan.extent(box).grown(plan.reach))]
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(f"peak {peak / 1e6:.0f} MB, {time.process_time():3.0f} CPU s", end="")
"""


def _peak(folder: Path, name: str, pixels: Array, only_read: bool) -> str:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        kind, suffix = ("mrc", name) if name in _OUTPUTS else (name, ".zarr")
        given, output = Path(scratch, f"in.{kind}"), Path(scratch, f"out{suffix}")
        FORMATS[kind](given, pixels)
        if only_read and name not in _OUTPUTS:
            return subprocess.check_output([sys.executable, "-c", _READER, given], text=True)
        run = measure("denoise", given, "-o", output, "--sigma", 0, "--workers", 2, "--json")
    return f"{run.memory}, {run.cpu_seconds:3.0f} CPU s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--planes", type=int, nargs="+", default=[4, 64])
    parser.add_argument("--only", nargs="+", choices=[*FORMATS, *_OUTPUTS], default=[*FORMATS, *_OUTPUTS])
    parser.add_argument("--reading", action="store_true")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(0).normal(1000, 30, (4096, 4096)).astype("u2")
    for name in arguments.only:
        plane = noise if name in _COMPRESSED else np.tile(noise[:8, :64], (512, 64))
        stacks = (np.broadcast_to(plane, (count, *plane.shape)) for count in arguments.planes)
        peaks = " | ".join(
            f"{pixels.nbytes / 1e9:.2f} GB: {_peak(arguments.folder, name, pixels, arguments.reading)}"
            for pixels in stacks
        )
        print(f"{'to' if name in _OUTPUTS else 'from':4} {name:10} {peaks}", flush=True)


if __name__ == "__main__":
    main()
