"""Volumes, videos and bands: quality and one-thread cost beside V-BM3D and `bm4d`, and whole jobs.

    python -m benchmarks.stacks STACKS [--authors] [--jobs SCRATCH]

STACKS holds 8-bit TIFFs. Those named vol_*, video_* and bands_* are clean, and get noise of σ = 25. Of those
named repeats_*, the middle eight frames are denoised with no noise level given, against the mean of the rest.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import pipeline
from benchmarks import mosaic, scale
from benchmarks.datasets import add_noise, psnr
from benchmarks.peers import Picture, bm4d, video_bm3d

SIGMA = 25
AXES = {"vol": "ZYX", "video": "TYX", "bands": "CYX", "repeats": "TYX"}
OURS: dict[str, dict[str, Any]] = {
    "bm3d": {},
    "bm3d fast": {"preset": "fast"},
    "bm3d, apart": {"across": "none"},
    "nlm": {"method": "nlm"},
    "nlm, apart": {"method": "nlm", "across": "none"},
}
Peer = Callable[[Picture, float], Picture]


def ours(noisy: Picture, sigma: float | None, axes: str = "ZYX", **settings: Any) -> Picture:
    return pipeline.denoise(noisy, sigma=sigma, axes=axes, dtype="float32", workers=1, **settings)


def scores(path: Path, peers: dict[str, Peer]) -> list[float | None]:
    stack, kind = tifffile.imread(path).astype(np.float32), path.name.split("_")[0]
    if kind == "repeats":
        middle = slice(len(stack) // 2 - 4, len(stack) // 2 + 4)
        reference = np.delete(stack, middle, axis=0).mean(axis=0)
        return [
            *(psnr(reference, ours(stack[middle], None, "TYX", **how)) for how in OURS.values()),
            *[None] * len(peers),
        ]
    noisy = add_noise(stack, SIGMA, 0)
    results = [ours(noisy, SIGMA, AXES[kind], **how) for how in OURS.values()]
    return [psnr(stack, result) for result in (*results, *(peer(noisy, SIGMA) for peer in peers.values()))]


def drifting(planes: int, side: int) -> Iterator[np.ndarray]:
    """The photograph, moving to and fro by a pixel a plane, under new noise in each."""
    scene = np.block(
        [
            [mosaic.clean_tile(y, x) for x in range(side // mosaic.SIDE + 2)]
            for y in range(-(-side // mosaic.SIDE))
        ]
    )
    for z in range(planes):
        noise = np.random.default_rng(z).standard_normal((side, side), np.float32) * SIGMA * 128
        yield (scene[:side, abs(z % 200 - 100) :][:, :side] + noise).round().clip(0, 65535).astype(np.uint16)


def costs(peers: dict[str, Peer]) -> list[float]:
    """Of a voxel, in pixels of a large plane under default `bm3d`. Medians of three turns."""
    plane, volume = np.vstack(list(mosaic.noisy_bands(2048, 2048))), np.array(list(drifting(48, 512)))
    runs: list[tuple[Peer, Any]] = [(partial(ours, axes="YX"), plane)]
    runs += [(partial(ours, **how), volume) for how in OURS.values()]
    runs += [
        (peer, volume[:16, :128, :128] if name == "bm4d" else volume[:24]) for name, peer in peers.items()
    ]

    def seconds(run: Peer, pixels: Any) -> float:
        noisy, started = pixels / np.float32(128) - 128, time.perf_counter()
        run(noisy, SIGMA)
        return (time.perf_counter() - started) / pixels.size

    pixel, *voxels = map(
        statistics.median, zip(*([seconds(*run) for run in runs] for _ in range(3)), strict=True)
    )
    return [voxel / pixel for voxel in voxels]


def whole_jobs(scratch: Path) -> None:
    """On two workers, from a compressed TIFF of one page a plane to Zarr."""
    for planes, side, flags in ((96, 1024, ()), (960, 1024, ()), (96, 1024, ("--memory", "500MB"))):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            path, shape = Path(folder, "stack.tif"), (planes, side, side)
            tifffile.imwrite(
                path, drifting(planes, side), shape=shape, dtype=np.uint16, compression="zstd", bigtiff=True
            )
            run = scale.denoise(path, *flags)
        print(
            f"{planes} × {side}² {' '.join(flags)}: "
            f"across {run.report['across']['axes']}, {run.seconds:.0f} s, {run.memory}",
            flush=True,
        )


def installed(peers: dict[str, Peer]) -> Iterator[tuple[str, Peer]]:
    for name, peer in peers.items():
        try:
            peer(add_noise(np.zeros((8, 32, 32)), SIGMA, 0), SIGMA)
            yield name, peer
        except ImportError as error:
            print(f"Left out, as it is not installed: {name} ({error})")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stacks", type=Path)
    parser.add_argument(
        "--authors", action="store_true", help="also the `bm4d` package: slow, non-commercial"
    )
    parser.add_argument(
        "--jobs", type=Path, metavar="SCRATCH", help="whole jobs instead, which need 4 GB there"
    )
    arguments = parser.parse_args()
    if arguments.jobs:
        return whole_jobs(arguments.jobs)
    peers = dict(installed({"V-BM3D": video_bm3d} | ({"bm4d": bm4d} if arguments.authors else {})))

    def row(name: str, figures: Any) -> None:
        print("| " + " | ".join([name, *(f"{x:.2f}" if x else "" for x in figures)]) + " |", flush=True)

    print("| " + " | ".join(["Stack", *OURS, *peers]) + " |\n" + "|---" * (1 + len(OURS) + len(peers)) + "|")
    for path in (path for kind in AXES for path in sorted(arguments.stacks.glob(f"{kind}_*.tif"))):
        row(path.stem, scores(path, peers))
    row("A voxel, in pixels of a plane", costs(peers))


if __name__ == "__main__":
    main()
