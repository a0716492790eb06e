"""What each repair gains, and costs: `python -m benchmarks.repair IMAGES`, a folder that holds set12/."""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage import data
from skimage.restoration import inpaint_biharmonic

import pipeline
from benchmarks.datasets import load_folder, psnr

Pixels = NDArray[Any]


def flawed(clean: Pixels, seed: int) -> Iterator[tuple[str, str, Pixels]]:
    """Each flaw, its repair and its picture. White is 100 photons, and the read noise is 1.6."""
    draws, (height, width) = np.random.default_rng(seed), clean.shape
    plain = 2.55 * draws.poisson(clean / 2.55) + draws.normal(0, 4, clean.shape)
    hot = (draws.random(clean.shape) < 0.002) * draws.uniform(100, 1000, clean.shape)
    yield "None", "hot-pixels,stripes", plain
    yield "Hot pixels, 0.2%", "hot-pixels", plain + hot
    yield "Row offsets, σ 8", "stripes", plain + draws.normal(0, 8, (height, 1))
    yield "Column gains, σ 5%", "stripes", plain * draws.normal(1, 0.05, width)


def print_flaws(images: list[Pixels]) -> None:
    scores: dict[tuple[str, str], list[list[float]]] = {}
    for seed, clean in enumerate(images):
        for flaw, repair, noisy in flawed(clean, seed):
            results = (pipeline.denoise(noisy, repair=asked) for asked in (None, repair))
            scores.setdefault((flaw, repair), []).append([psnr(clean, result) for result in results])
    print("| Flaw | `--repair` | Without | With |\n|---|---|---|---|")
    for (flaw, repair), values in scores.items():
        print("| {} | `{}` | {:.2f} | {:.2f} |".format(flaw, repair, *np.mean(values, axis=0)))


def print_gaps() -> None:
    sides = (1, 4, 8, 16)
    print("\n| Texture |", *(f"{side} px |" for side in sides), "\n|---|" + "---|" * len(sides))
    for name in ("brick", "grass", "gravel"):
        clean, gains = getattr(data, name)().astype(float), []
        y, x = np.indices(clean.shape)
        for side in sides:
            holes = ((y - 20) % 43 < side) & ((x - 20) % 45 < side) & (np.maximum(y, x) < 500)
            ours = pipeline.denoise(np.where(holes, np.nan, clean), sigma=0, repair="gaps")
            peer = inpaint_biharmonic(clean * ~holes, holes)
            gains.append(psnr(clean[holes], ours[holes]) - psnr(clean[holes], peer[holes]))
        print(f"| {name} |", *(f"{gain:+.1f} |" for gain in gains))


def print_costs() -> None:
    draws = np.random.default_rng(0)
    noisy = np.where(draws.random((2048, 2048)) < 0.001, np.nan, draws.normal(100, 10, (2048, 2048)))
    seconds = {}
    for repair in ("", "", "hot-pixels", "stripes", "gaps"):
        started = time.process_time()
        pipeline.denoise(noisy, repair=repair, workers=1)
        seconds[repair] = time.process_time() - started
    print("\nTime:", ", ".join(f"{name} {seconds[name] / seconds['']:.1f}×" for name in seconds if name))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_flaws(load_folder(Path(sys.argv[1]) / "set12"))
    print_gaps()
    print_costs()
