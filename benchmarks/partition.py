"""A cluster across three hosts, of which one is cut off during a job. Run it as root.

python -m benchmarks.partition FOLDER [--side 12288]

The host still reaches the files, so it goes on writing what the scheduler gives to the other too.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pipeline
from benchmarks import hosts, local_cluster, mosaic
from benchmarks.digests import digest

_MOMENTS = {
    ".zarr": ("while it denoises", "*/image-0/c/2/*"),
    ".ome.zarr": ("while it makes the pyramid", "*/parts-*/*.done/*"),
    ".ome.tif": ("while it compresses tiles", "*/parts-*/*/512-1024_*"),
}
"""For each output: when the host is cut off, and the file in the work folder that shows it is time."""


def _cut_run(image: Path, output: Path, sign: str) -> float:
    """Returns the seconds from the cut to the end."""
    with (
        hosts.network(3) as (head, staying, leaving),
        local_cluster.scheduler(output.parent, head) as (address, _),
        local_cluster.workers(address, 1, host=staying),
        local_cluster.workers(address, 1, host=leaving) as (worker,),
    ):
        flags = ["-o", output, "--preset", "fast", "--scheduler", address]
        with subprocess.Popen(
            head.command(sys.executable, "-m", "pipeline", "denoise", image, *flags)
        ) as run:
            try:
                while not any(Path(f"{output}.partial").glob(sign)):
                    if run.poll() is not None:
                        raise SystemExit("The run ended before the cut.")
                    time.sleep(0.02)
                if worker.poll() is not None:
                    raise SystemExit("The worker ended before the cut.")
                hosts.cut_off(head, leaving)
                cut = time.monotonic()
                if run.wait(timeout=900):
                    raise SystemExit("The run failed.")
            finally:
                run.kill()
        return time.monotonic() - cut


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--side", type=int, default=12288, help="of the image: a multiple of 512")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name).resolve()
        mosaic.write_tiled(image := folder / "in.tif", options.side)
        for suffix, (moment, sign) in _MOMENTS.items():
            alone, output = folder / f"alone{suffix}", folder / f"cut{suffix}"
            pipeline.denoise_file(image, alone, preset="fast")
            seconds = _cut_run(image, output, sign)
            if digest(output) != digest(alone) or Path(f"{output}.partial").exists():
                raise SystemExit(f"The {suffix} output differs, or its work folder is left.")
            print(f"{suffix}, cut off {moment}: bit-identical, {seconds:.0f} s after the cut", flush=True)


if __name__ == "__main__":
    main()
