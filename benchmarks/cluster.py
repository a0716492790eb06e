"""Two worker processes against one and against threads, and the share of a job that no worker can take.

python -m benchmarks.cluster FOLDER [--side 16384]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil
from distributed import Client

import pipeline
from benchmarks import local_cluster, mosaic
from benchmarks.digests import digest
from pipeline import cluster

_SMALL_SIDE = 4096


def _compare_speeds(folder: Path) -> None:
    digests = set()

    def measure(label: str, **settings: Any) -> float:
        report = pipeline.denoise_file(folder / "in.tif", folder / "out.zarr", overwrite=True, **settings)
        digests.add(digest(folder / "out.zarr"))
        print(f"{label:18} {report['seconds']:7.1f} s {report['megapixels_per_second']:7.2f} MP/s")
        return report["seconds"]

    measure("2 threads", workers=2)
    seconds = []
    for count in (1, 2):
        with _cluster(folder, count) as (address, _, _):
            seconds.append(measure(f"{count} worker{'s' * (count > 1)}", scheduler=address))
    print(f"Two workers are {seconds[0] / seconds[1]:.2f} times as fast as one.")
    if len(digests) > 1:
        raise SystemExit("The pixels differ.")
    print("All outputs are bit-identical.")


def _measure_shares(folder: Path, side: int) -> None:
    """The difference between two sizes leaves out what a job costs once, such as finding the noise."""
    gigabytes, waiting, ended = (side**2 - _SMALL_SIDE**2) * 2 / 1e9, 0.0, cluster.ended_on_cluster

    def timed(*arguments: Any) -> Iterator[Any]:
        nonlocal waiting
        started = time.process_time()
        yield from ended(*arguments)
        waiting += time.process_time() - started

    print("CPU seconds for each GB  in tasks    serial     share, at the preset fast")
    with _cluster(folder, 2) as (address, scheduler, workers):

        def spent() -> list[float]:
            return [sum(map(_cpu_seconds, workers)), time.process_time() - waiting]

        for suffix in (".zarr", ".ome.zarr", ".ome.tif"):
            marks = [spent()]
            for name in ("small", "in"):
                paths = folder / f"{name}.tif", folder / f"{name}.out{suffix}"
                with patch.object(cluster, "ended_on_cluster", timed):
                    pipeline.denoise_file(*paths, preset="fast", scheduler=address)
                marks.append(spent())
            tasks, serial = (((c - b) - (b - a)) / gigabytes for a, b, c in zip(*marks, strict=True))
            print(f"{suffix:23} {tasks:9.2f} {serial:9.2f} {serial / (tasks + serial):9.1%}")
        with Client(address, set_as_default=False) as client:
            before = time.process_time(), _cpu_seconds(scheduler)
            list(cluster.run_on_cluster(client, "benchmarks.cluster", iter([(b"", (), 0)] * 1000), print))
            own, schedulers = time.process_time() - before[0], _cpu_seconds(scheduler) - before[1]
    print(f"Handing out a task takes the command {own:.1f} ms, and the scheduler {schedulers:.1f} ms.")


def carry_out(*arguments: Any) -> None:
    """An empty task."""


def _cpu_seconds(process: Any) -> float:
    return sum(psutil.Process(process.pid).cpu_times()[:2])


@contextmanager
def _cluster(folder: Path, count: int) -> Iterator[tuple[str, Any, list[Any]]]:
    """Its address, and the processes of its scheduler and its workers."""
    with (
        local_cluster.scheduler(folder) as (address, scheduler),
        local_cluster.workers(address, count) as workers,
    ):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
            client.run(_warm_up)
        for suffix in (".ome.zarr", ".ome.tif"):  # The writers are imported on first use.
            pipeline.denoise_file(
                folder / "warm.tif", folder / f"warm{suffix}", overwrite=True, scheduler=address
            )
        yield address, scheduler, workers


def _warm_up() -> None:
    """A worker imports the program and loads its kernels once, however many jobs follow."""
    for preset in (None, "fast"):
        pipeline.denoise(mosaic.noisy_tile(0, 0), preset=preset, workers=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--side", type=int, default=16384, help="of the image: a multiple of 512, over 4096")
    parser.add_argument("--only", choices=["speeds", "shares"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name).resolve()
        for stem, side in {"in": options.side, "small": _SMALL_SIDE, "warm": mosaic.SIDE}.items():
            mosaic.write_tiled(folder / f"{stem}.tif", side)
        _warm_up()  # The kernels are compiled once, for all.
        if options.only != "shares":
            _compare_speeds(folder)
        if options.only != "speeds":
            _measure_shares(folder, options.side)


if __name__ == "__main__":
    main()
