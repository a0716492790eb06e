"""The papers' tables, rerun with the job files in configs/papers, and every method's quality and speed.

Speed is the best of five turns on a 1024² picture, in CPU time, with ours and scikit-image in each round.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pipeline
from benchmarks.datasets import add_noise, load_folder, psnr
from benchmarks.peers import Picture
from engine.methods import METHODS
from engine.nlm.probabilistic import ValidatedStage
from engine.stage import Tile
from pipeline.job.settings import make_job

JOBS = Path(__file__).parents[1] / "configs" / "papers"
SET12 = {
    "cameraman": 0,
    "house": 1,
    "peppers": 2,
    "lena": 7,
    "barbara": 8,
    "boat": 9,
    "man": 10,
    "couple": 11,
}

# Sharifymoghaddam (2015): PSNR at σ = 30 (tables 3.4, 3.5 and 4.1 to 4.3), and % rejected at σ = 25 (3.3).
THESIS_IMAGES = ("cameraman", "house", "barbara", "boat", "man", "couple")
THESIS = {
    "lecture-notes-nlm": (27.30, 29.62, 27.26, 27.16, 27.33, 26.38),
    "thesis-pnlm": (27.59, 29.57, 27.61, 27.28, 27.39, 26.46),
    "thesis-nlm-svb": (27.78, 30.53, 27.94, 27.94, 28.10, 27.29),
    "thesis-bm3d": (28.47, 31.91, 29.61, 29.03, 28.87, 28.75),
    "thesis-bm3d-pw": (28.63, 32.05, 29.64, 29.14, 29.00, 28.92),
}
BASELINE_IMAGES = ("house", "couple")
BASELINES = {
    "thesis-nlm-pet": (29.50, 26.15),
    "thesis-nlm-sap": (29.99, 26.92),
    "thesis-nlm-fast": (29.81, 26.72),
    "thesis-bm3d-segmented": (31.88, 28.81),
    "thesis-bm3d-sigmoid": (31.99, 28.84),
}
REJECTED = (57.7, 51.4, 64.0, 63.5, 65.6, 61.6)
SVB_READINGS: dict[str, dict[str, float]] = {
    "the job file": {},
    "the test as written": {"trusted_share": 0},
    "no test": {"trusted_share": 1},
    "no test, no residual": {"trusted_share": 1, "residual_share": 0},
}

# Zimmer, Didas and Weickert (2008), table 1: mean squared error at σ = 20.
ZIMMER_IMAGES = ("barbara", "boat", "lena", "house", "peppers")
ZIMMER = {
    "zimmer-traditional": (72.66, 78.68, 48.27, 44.83, 72.19),
    "zimmer-ribm": (93.11, 77.21, 47.67, 43.66, 67.43),
    "zimmer-centre": (67.02, 78.33, 43.74, 38.64, 67.02),
    "zimmer-deviation": (76.06, 74.77, 46.44, 40.96, 66.80),
    "zimmer-combined": (91.21, 77.12, 43.50, 39.91, 67.12),
    "zimmer-automatic": (91.50, 105.49, 54.83, 47.56, 95.82),
}


def scores(pictures: list[Picture], seeds: Iterable[int], sigma: float, **settings: Any) -> list[float]:
    settings |= {"sigma": sigma, "workers": 1}
    return [psnr(pictures[i], pipeline.denoise(add_noise(pictures[i], sigma, i), **settings)) for i in seeds]


def paper(name: str, **changes: Any) -> dict[str, Any]:
    job = make_job(JOBS / f"{name}.toml", **changes)
    return {"method": job.method, **job.parameters}


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    row(*cells)
    print("|---" * len(cells) + "|")


def beside(name: str, ours: Sequence[float], theirs: Sequence[float]) -> None:
    gaps = np.subtract(ours, theirs)
    cells = (f"{a:.2f} ({b:.2f})" for a, b in zip(ours, theirs, strict=True))
    row(f"`{name}`", *cells, f"{gaps.mean():+.2f}", f"{gaps.min():+.2f}")


def thesis(pictures: list[Picture]) -> None:
    for images, table in ((THESIS_IMAGES, THESIS), (BASELINE_IMAGES, BASELINES)):
        heading("PSNR at σ = 30, ours (the thesis's)", "Job file", *images, "Mean gap", "Worst")
        for name, theirs in table.items():
            beside(name, scores(pictures, map(SET12.__getitem__, images), 30, **paper(name)), theirs)


def rejection(pictures: list[Picture]) -> None:
    heading("Patches rejected at σ = 25, in %", "`thesis-nlm-svb`", *THESIS_IMAGES, "Mean PSNR at σ = 30")
    row("the thesis", *map(str, REJECTED), f"{np.mean(THESIS['thesis-nlm-svb']):.2f}")
    seeds = [SET12[name] for name in THESIS_IMAGES]
    for reading, changes in SVB_READINGS.items():
        stage = make_job(JOBS / "thesis-nlm-svb.toml", parameters=changes).denoiser.stages()[0]
        assert isinstance(stage, ValidatedStage)
        shares = [rejected_share(stage, add_noise(pictures[seed], 25, seed), 25) for seed in seeds]
        quality = np.mean(scores(pictures, seeds, 30, **paper("thesis-nlm-svb", **changes)))
        row(reading, *(f"{100 * s:.1f}" for s in shares), f"{quality:.2f}")


def rejected_share(stage: ValidatedStage, noisy: Picture, sigma: float) -> float:
    height, width = noisy.shape
    tile = Tile(range(height), range(width), (height, width))
    planes = np.pad(noisy / np.float32(sigma), stage.halo, "symmetric")[None]
    return stage.rejected_share(planes, tile, np.ones((1, 1, 1)))


def zimmer(pictures: list[Picture]) -> None:
    heading("PSNR at σ = 20, ours (Zimmer's)", "Job file", *ZIMMER_IMAGES, "Mean gap", "Worst")
    for name, errors in ZIMMER.items():
        theirs = [10 * math.log10(255**2 / error) for error in errors]
        beside(name, scores(pictures, map(SET12.__getitem__, ZIMMER_IMAGES), 20, **paper(name)), theirs)


def presets(pictures: list[Picture]) -> None:
    names = ("fast", "default", "best")
    heading("Mean PSNR on Set12 at σ = 25", "Method", *names)
    for method in METHODS:
        means = (np.mean(scores(pictures, range(len(pictures)), 25, method=method, preset=p)) for p in names)
        row(f"`{method}`", *(f"{mean:.2f}" for mean in means))


def speed(pictures: list[Picture]) -> None:
    from skimage.restoration import denoise_nl_means

    noisy = add_noise(np.pad(pictures[-1], (0, 1024), "symmetric")[:1024, :1024], 25, 0)
    ours = partial(pipeline.denoise, noisy, sigma=25, workers=1)
    runs: dict[str, Callable[[], object]] = {
        name: partial(ours, name) for name in ("bm3d", "bm3d-basic", "bm3d-pw")
    }
    against = dict.fromkeys(runs, "bm3d")
    for radius in (5, 10):
        window = f"{2 * radius + 1}×{2 * radius + 1}"
        peer = f"scikit-image, {window}"
        runs[peer], against[peer] = partial(denoise_nl_means, noisy, 7, radius, 15.0, sigma=25), peer
        for method in ("nlm-pixel", "nlm-ribm", "pnlm", "nlm-svb"):
            runs[f"{method}, {window}"] = partial(ours, method, search_radius=radius)
            against[f"{method}, {window}"] = peer
    seconds = dict.fromkeys(runs, math.inf)
    for _ in range(5):
        for name, run in runs.items():
            start = time.process_time()
            run()
            seconds[name] = min(seconds[name], time.process_time() - start)
    heading("Speed on one thread", "Denoiser", "MP/s", "Ratio", "To")
    for name, peer in against.items():
        row(name, f"{noisy.size / 1e6 / seconds[name]:.2f}", f"{seconds[peer] / seconds[name]:.2f}", peer)


def main() -> None:
    tables = {table.__name__: table for table in (presets, thesis, rejection, zimmer, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder that holds set12/, as PNG files")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to print")
    arguments = parser.parse_args()
    pictures = load_folder(arguments.images / "set12")
    if len(pictures) != 12:
        parser.error(f"{arguments.images / 'set12'} holds {len(pictures)} PNG files, and Set12 has 12")
    for name in arguments.only:
        tables[name](pictures)


if __name__ == "__main__":
    main()
