"""Many small files: `batch` and the folder flow against a Python loop, and a look at finished ones.

    python -m benchmarks.batch FOLDER [--files 200] [--look 10000]

Each is timed as a whole process, with its start. The flow's server runs already.
"""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tifffile

_LOOP = """
import pathlib, sys, pipeline
for image in pathlib.Path(sys.argv[1]).iterdir():
    pipeline.denoise_file(image, f"{sys.argv[2]}/{image.stem}.denoised.zarr")
"""
_WAYS = {
    "loop": lambda inputs, outputs: ["-c", _LOOP, inputs, outputs],
    "batch": lambda inputs, outputs: ["-m", "pipeline", "batch", inputs, "-o", outputs],
    "flow": lambda inputs, outputs: [
        *("-c", "import sys, flows; flows.denoise_folder(*sys.argv[1:], settle_seconds=0)", inputs, outputs)
    ],
}


def _timed(way: str, inputs: Path, outputs: Path) -> tuple[float, float]:
    """Seconds on the clock, and of CPU time in the process itself and those that it waited for."""
    before = os.times()
    subprocess.run([sys.executable, *_WAYS[way](inputs, outputs)], check=True, capture_output=True)
    after = os.times()
    return after.elapsed - before.elapsed, sum(after[2:4]) - sum(before[2:4])


def _write_images(folder: Path, count: int) -> Path:
    folder.mkdir()
    y, x = np.indices((128, 128))
    for seed in range(count):
        noisy = np.random.default_rng(seed).normal(1000 + 400 * np.sin(y / 9 + x / 14), 100)
        tifffile.imwrite(folder / f"{seed}.tif", noisy.astype("uint16"))
    return folder


def _finished_copies(folder: Path, count: int) -> tuple[Path, Path]:
    """A copy with the same time is the same input, so one output serves for all."""
    inputs, outputs = _write_images(folder / "finished", 1), folder / "results"
    _timed("batch", inputs, outputs)
    for number in range(1, count):
        shutil.copy2(inputs / "0.tif", inputs / f"{number}.tif")
        shutil.copytree(
            outputs / "0.denoised.zarr", outputs / f"{number}.denoised.zarr", copy_function=os.link
        )
    time.sleep(2)  # The digest of a younger file is not kept.
    return inputs, outputs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for the files")
    parser.add_argument("--files", type=int, default=200)
    parser.add_argument("--look", type=int, default=10_000)
    options = parser.parse_args()
    (folder := options.folder.absolute()).mkdir(parents=True)
    os.environ.update(
        PREFECT_HOME=str(folder / "prefect"),
        DO_NOT_TRACK="1",
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    )
    from flows.server import local_server  # Prefect reads its settings as it is imported.

    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    with local_server(port) as url:
        os.environ["PREFECT_API_URL"] = url
        finished, inputs = (
            _finished_copies(folder, options.look),
            _write_images(folder / "new", options.files),
        )
        times = {way: _timed(way, inputs, folder / way) for way in _WAYS}
        for way, (clock, cpu) in times.items():
            ratio = clock / times["loop"][0]
            print(f"{options.files} files, {way}: {clock:.1f} s, {ratio:.2f}× the loop; CPU {cpu:.1f} s")
        for way in ("batch", "batch", "flow"):
            print(
                "A look at {}, {}: {:.1f} s; CPU {:.1f} s".format(options.look, way, *_timed(way, *finished))
            )


if __name__ == "__main__":
    main()
