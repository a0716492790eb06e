"""Two worker processes against one, and against the threads of a plain run.

python -m benchmarks.cluster FOLDER [--side 16384]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from distributed import Client

import pipeline
from benchmarks import local_cluster, mosaic
from benchmarks.kills import digest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--side", type=int, default=16384, help="of the image: a multiple of 512")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name).resolve()
        mosaic.write_tiled(folder / "in.tif", options.side)
        mosaic.write_tiled(folder / "warm.tif", mosaic.SIDE)
        results = {}

        def measure(label: str, **settings: Any) -> float:
            report = pipeline.denoise_file(folder / "in.tif", folder / "out.zarr", overwrite=True, **settings)
            results[label] = digest(folder / "out.zarr")
            print(f"{label:18} {report['seconds']:7.1f} s {report['megapixels_per_second']:7.2f} MP/s")
            return report["seconds"]

        pipeline.denoise_file(folder / "warm.tif")  # The kernels are compiled once, for all.
        measure("2 threads", workers=2)
        seconds = []
        for count in (1, 2):
            with local_cluster.scheduler(folder) as (address, _), local_cluster.workers(address, count):
                with Client(address, set_as_default=False) as client:
                    client.wait_for_workers(count, timeout=120)
                    client.run(_warm_up)
                seconds.append(measure(f"{count} worker{'s' * (count > 1)}", scheduler=address))
    print(f"Two workers are {seconds[0] / seconds[1]:.2f} times as fast as one.")
    if len(set(results.values())) > 1:
        raise SystemExit(f"The pixels differ: {results}")
    print("All outputs are bit-identical.")


def _warm_up() -> None:
    """A worker imports the program and loads its kernels once, however many jobs follow."""
    pipeline.denoise(mosaic.noisy_tile(0, 0), workers=1)


if __name__ == "__main__":
    main()
