"""Whole jobs, each in its own process: time, peak memory, use of the cores, and start-up.

    python -m benchmarks.scale FOLDER [--shrink 8] [--only memory throughput ...]

FOLDER is for scratch files, and needs 11 GB at full size. `--shrink` divides every side, for a quick trial.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pipeline
from benchmarks import mosaic

# A child's peak starts at its parent's size, so a small process stands between the job and this one.
_LAUNCHER = """
import json, resource, subprocess, sys, time
started = time.perf_counter()
job = subprocess.run(sys.argv[1:], capture_output=True, text=True)
seconds, usage = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([seconds, usage.ru_utime + usage.ru_stime, peak / 1e6, job.stdout]))
sys.exit(job.stderr if job.returncode else 0)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_mb: float
    stdout: str

    @property
    def report(self) -> dict[str, Any]:
        return json.loads(self.stdout)

    @property
    def memory(self) -> str:
        return f"peak {self.peak_mb:.0f} MB, projected {self.report['projected_memory_bytes'] / 1e6:.0f} MB"


def measure(*arguments: object, **environment: str) -> Run:
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "pipeline", *map(str, arguments)]
    launcher = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | environment, check=True)
    return Run(*json.loads(launcher.stdout))


def denoise(path: Path, *flags: str, name: str = "out.zarr", **environment: str) -> Run:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        output = Path(folder, name)
        return measure("denoise", path, "-o", output, "--workers", 2, "--json", *flags, **environment)


@dataclass(frozen=True)
class Inputs:
    folder: Path
    shrink: int

    def side(self, full: float) -> int:
        return max(round(full / self.shrink / mosaic.SIDE), 1) * mosaic.SIDE

    @contextmanager
    def made(self, write: Callable[[Path, int], None], size: int) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            write(path := Path(folder, "noisy.tif"), size)
            yield path


def memory(inputs: Inputs) -> None:
    side = inputs.side(32768)
    for layout, write in (("tiled", mosaic.write_tiled), ("one raw strip", mosaic.write_one_strip)):
        with inputs.made(write, side) as path:
            run = denoise(path)
        print(f"{side}² uint16, {layout}: {run.seconds:.1f} s, {run.memory}")


def throughput(inputs: Inputs) -> None:
    side = inputs.side(16384)
    array = np.vstack(list(mosaic.noisy_bands(*[inputs.side(4096)] * 2)))
    noise = pipeline.estimate_noise(array)

    def in_memory() -> float:
        started = time.perf_counter()
        pipeline.denoise(array, noise=noise, workers=1)
        return array.size / 1e6 / (time.perf_counter() - started)

    with inputs.made(mosaic.write_tiled, side) as path:
        turns = [(in_memory(), side**2 / 1e6 / denoise(path).seconds) for _ in range(5)]
    one_thread, rate = map(statistics.median, zip(*turns, strict=True))
    print(
        f"{side}² TIFF to Zarr, 2 workers: {rate:.2f} MP/s, {rate / 2 / one_thread:.0%} of twice "
        f"the one-thread in-memory {one_thread:.2f} MP/s"
    )


def growth(inputs: Inputs) -> None:
    runs, sides = [], [inputs.side(16384), inputs.side(16384 * 10**0.5)]
    for side in sides:
        with inputs.made(mosaic.write_tiled, side) as path:
            runs.append(run := denoise(path))
        print(f"{side}²: {run.seconds:.1f} s, {run.memory}")
    print(
        f"{(sides[1] / sides[0]) ** 2:.1f}× the pixels: {runs[1].seconds / runs[0].seconds:.1f}× the time "
        f"and {runs[1].peak_mb / runs[0].peak_mb:.2f}× the memory"
    )


def bound(inputs: Inputs) -> None:
    with inputs.made(mosaic.write_tiled, inputs.side(12288)) as path:
        for size in ("500MB", "700MB", "2GB"):
            run = denoise(path, "--memory", size)
            print(f"--memory {size}: {run.seconds:.1f} s, {run.memory}")
        run = denoise(path, "--memory", "500MB", "--dtype", "float32", name="out.tif")
        print(f"--memory 500MB, to a float32 TIFF: {run.seconds:.1f} s, {run.memory}")


def cores(inputs: Inputs) -> None:
    planes, side = 2000 // inputs.shrink**2, inputs.side(2048)
    for name, write, size in (
        (f"{planes} planes of 256²", mosaic.write_stack, planes),
        (f"{side}²", mosaic.write_tiled, side),
    ):
        with inputs.made(write, size) as path:
            run = denoise(path)
            # Again in this process, to leave out the imports, which can use only one core.
            started, cpu_before = time.perf_counter(), time.process_time()
            pipeline.denoise_file(path, workers=2)
            busy = (time.process_time() - cpu_before) / (time.perf_counter() - started)
        print(
            f"{name}: {run.seconds:.1f} s, {run.cpu_seconds / run.seconds:.2f} of 2 cores busy "
            f"({busy:.2f} once the libraries are loaded)"
        )


def small_planes(inputs: Inputs) -> None:
    plane = np.vstack(list(mosaic.noisy_bands(*[inputs.side(2048)] * 2)))
    pieces = plane.reshape(len(plane) // 64, 64, -1, 64).swapaxes(1, 2).reshape(-1, 64, 64)
    album, noise = np.random.default_rng(0).permutation(pieces), pipeline.estimate_noise(plane)

    def seconds(pixels: Any) -> float:
        started = time.perf_counter()
        pipeline.denoise(pixels, noise=noise, workers=1)
        return time.perf_counter() - started

    ratio = statistics.median(seconds(album) / seconds(plane) for _ in range(9))
    print(f"A pixel among unrelated planes of 64² costs {ratio:.2f} pixels of a large plane")


def start_up(inputs: Inputs) -> None:
    print(f"--help: {statistics.median(measure('--help').seconds for _ in range(5)):.2f} s")
    with inputs.made(mosaic.write_tiled, 512) as path:
        first, *later = (
            denoise(path, NUMBA_CACHE_DIR=str(path.parent.resolve() / "cache")) for _ in range(4)
        )
    print(f"512², first run: {first.seconds:.1f} s, {first.memory}")
    print(f"512², later runs: {statistics.median(run.seconds for run in later):.1f} s")


def main() -> None:
    parts = {
        part.__name__: part for part in (start_up, small_planes, cores, throughput, bound, memory, growth)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    pipeline.denoise(mosaic.noisy_tile(0, 0))  # Leaves the kernels in the cache.
    for name in options.only:
        parts[name](Inputs(options.folder, options.shrink))
        sys.stdout.flush()


if __name__ == "__main__":
    main()
