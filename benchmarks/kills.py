"""Kill real runs at random moments, and check that each ends bit-identical to an unbroken run.

python -m benchmarks.kills FOLDER [--kills 50]

The runs take the output formats in turn, with and without an old output to overwrite, and each resumes with
another schedule. About a third of the kills are aimed at the short time in which the output is assembled.
"""

import argparse
import hashlib
import itertools
import json
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import tifffile

import pipeline
from benchmarks import mosaic

SUFFIXES = (".zarr", ".ome.zarr", ".tif", ".ome.tif")
_SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_SCHEDULES = (["--workers", "1"], ["--workers", "2", "--tile", "512"], ["--workers", "1", "--tile", "128"])
_PHASES = ("Noise", "Writing")
"""How the lines begin with which a run announces that it denoises, and that it assembles."""
_KILLS_PER_OUTPUT = 3


def digest(output: Path) -> str:
    """Of every stored byte of pixels, at every level. The metadata holds timings, and is left out."""
    total = hashlib.sha256()
    if output.is_dir():
        for file in sorted(path for path in output.rglob("*") if path.is_file()):
            total.update(str(file.relative_to(output)).encode())
            total.update(b"" if file.name == "zarr.json" else file.read_bytes())
    else:
        with tifffile.TiffFile(output) as tiff:
            for level in (level for series in tiff.series for level in series.levels):
                total.update(level.asarray().tobytes())
    return total.hexdigest()


@dataclass(frozen=True)
class Command:
    image: Path
    output: Path

    def start(self, flags: Sequence[str]) -> subprocess.Popen[str]:
        program = [sys.executable, "-m", "pipeline", "denoise", "--preset", "fast", "--json"]
        return subprocess.Popen(
            [*program, str(self.image), "-o", str(self.output), *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def time_phases(self) -> list[float]:
        """Run unbroken."""
        with self.start(_SCHEDULES[0]) as process:
            moments = []
            for phase in _PHASES:
                _wait_for(process, phase)
                moments.append(time.monotonic())
            while process.poll() is None and (self.work_folder.exists() or not self.output.exists()):
                time.sleep(0.001)
            moments.append(time.monotonic())
            _require(process.wait() == 0, "the unbroken run failed")
        return [after - before for before, after in itertools.pairwise(moments)]

    @property
    def work_folder(self) -> Path:
        return Path(f"{self.output}.partial")

    def shards(self) -> dict[Path, int]:
        """Those that are done, each with the time it was written."""
        files = (path for path in self.work_folder.glob("*.staging.*/image-0/c/*/*") if path.name.isdigit())
        return {path: path.stat().st_mtime_ns for path in files}


def kill_runs(folder: Path, kills: int, side: int, suffixes: Sequence[str], seed: int) -> Counter[str]:
    """Raises AssertionError at the first fault. Returns counts of what happened."""
    rng, image, counts = random.Random(seed), folder / "in.tif", Counter[str]()
    mosaic.write_tiled(image, side)
    unbroken: dict[str, tuple[list[float], str]] = {}
    for suffix in suffixes:
        pipeline.denoise_file(image, folder / f"old{suffix}", preset="fast", sigma=0)
        command = Command(image, folder / f"unbroken{suffix}")
        if not unbroken:  # So that no timing includes compiling.
            pipeline.denoise(mosaic.noisy_tile(0, 0), preset="fast")
        unbroken[suffix] = command.time_phases(), digest(command.output)
    for number, (overwrite, suffix) in enumerate(itertools.cycle(itertools.product((True, False), suffixes))):
        if counts["kills"] >= kills:
            break
        command, (seconds, wanted) = Command(image, folder / f"{number}{suffix}"), unbroken[suffix]
        old, allowed = folder / f"old{suffix}", {wanted}
        if overwrite:
            (shutil.copytree if old.is_dir() else shutil.copy)(old, command.output)
            allowed.add(digest(old))
        for attempt in itertools.count():
            before = command.shards()
            with command.start(rng.choice(_SCHEDULES) + ["--overwrite"] * overwrite) as process:
                stop, phase = rng.choice(_SIGNALS), rng.choice([0, 1] if attempt else [0, 0, 0, 1])
                if attempt < _KILLS_PER_OUTPUT and counts["kills"] < kills:
                    _wait_for(process, _PHASES[phase])
                    time.sleep(rng.uniform(0, seconds[phase]))
                    process.send_signal(stop)
                out, err = process.communicate()
            _require(process.returncode in (0, 130, -stop), f"status {process.returncode}: {err}")
            _require(not command.output.exists() or digest(command.output) in allowed, "a broken output")
            if command.output.exists() and not command.work_folder.exists():
                if digest(command.output) == wanted:
                    reused = json.loads(out)["tiles_reused"] if process.returncode == 0 else len(before)
                    _require(reused > 0 or not before, "no tile was reported as reused")
                    break
                _require(process.returncode != 0, "the old output was left")
            _require(process.returncode != 0 and "Traceback" not in err, f"an unclean end: {err}")
            if not (command.output.exists() and digest(command.output) == wanted):
                _require(before.items() <= command.shards().items(), "finished shards were lost or redone")
            counts.update(["kills", stop.name, ("while denoising", "while assembling")[phase]])
        counts.update([f"identical {suffix}"])
    return counts


def _wait_for(process: subprocess.Popen[str], start: str) -> None:
    assert process.stderr
    next((line for line in process.stderr if line.startswith(start)), None)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--side", type=int, default=3072, help="of the image: a multiple of 512")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        counts = kill_runs(Path(folder), options.kills, options.side, SUFFIXES, options.seed)
    for name, count in sorted(counts.items()):
        print(f"{count:4} {name}")


if __name__ == "__main__":
    main()
