"""Fit the recipes of lowrank's rounds, and print the tables for `engine/lowrank/method.py`.

python -m benchmarks.lowrank FOLDER [white|correlated] [STEPS]

FOLDER holds clean PNGs that are never scored. The steps are Levenberg and Marquardt's, from today's table.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image

from benchmarks.datasets import load_folder
from engine.lowrank.filtering import Groups
from engine.lowrank.method import CORRELATED, WHITE, LowRank, Table
from engine.lowrank.stage import Round
from engine.simd import Array
from engine.stage import Tile

SIDE = 128
SIGMAS = (15, 25, 40)
BLURS = {"white": (0.0,), "correlated": (0.04, 0.1, 0.2, 0.3, 0.5)}
"""The weight of each neighbour in the kernel that colours the noise."""
NUDGE = 0.05
LIMITS = (np.inf, 1, np.inf, 2)
"""A gain above 2 scores higher here, but makes faint ripples grow where there is less noise than is said."""
TILE = Tile(range(SIDE), range(SIDE), (SIDE, SIDE))
METHOD = LowRank()


@dataclass
class Crop:
    clean: Array
    noisy: Array
    pilot: Array
    covariance: Array


def haloed(plane: Array, halo: int) -> Array:
    return np.pad(plane, halo, "symmetric")


def crops(folder: Path, blurs: Sequence[float]) -> Iterator[Crop]:
    for seed, (picture, sigma, blur) in enumerate(zip(load_folder(folder), cycle(SIGMAS), cycle(blurs))):
        grey = Image.fromarray(picture.astype(np.uint8)).convert("L")
        if seed % 2:  # For finer detail.
            grey = grey.resize((grey.width * 2 // 3, grey.height * 2 // 3), Image.Resampling.BICUBIC)
        top, left = (grey.height - SIDE) // 2, (grey.width - SIDE) // 2
        clean = np.asarray(grey)[top : top + SIDE, left : left + SIDE] / sigma
        kernel = np.outer([blur, 1, blur], [blur, 1, blur]) / (1 + 2 * blur**2)
        noise = scipy.ndimage.convolve(np.random.default_rng(seed).normal(size=clean.shape), kernel)
        covariance = scipy.signal.correlate2d(kernel, kernel)
        # As the stabiliser does, which overstates correlated noise.
        clean, noisy = (
            (a / (covariance**2).sum() ** 0.12).astype(np.float32) for a in (clean, clean + noise)
        )
        pilot = noisy
        for number, stage in enumerate(METHOD.first_estimate()):
            before = haloed(pilot, stage.halo)[None] if number else None
            pilot = stage(haloed(noisy, stage.halo)[None], before, TILE, covariance[None])[0]
        yield Crop(clean, noisy, pilot, covariance)


def run(crop: Crop, rounds: Sequence[Round], start: Array, groups: list[Groups]) -> list[Array]:
    """The estimate before each round and after the last. Groups that are not given are found and added."""
    estimates = [start]
    for number, stage in enumerate(rounds):
        planes = haloed(crop.noisy, stage.halo), haloed(estimates[-1], stage.halo)
        if number == len(groups):
            groups.append(stage.groups(*planes, TILE, crop.covariance))
        estimates.append(stage.improve(*planes, crop.covariance, groups[number]))
    return estimates


def moved(table: Table, change: Array) -> Table:
    """The basis share may be negative. The other numbers change by a factor."""
    return tuple(
        (*row[:2], *np.minimum([row[2] + by[0] / 2, *(row[3:] * np.exp(by[1:]))], LIMITS).round(3).tolist())
        for row, by in zip(table, change.reshape(len(table), -1), strict=True)
    )


def gain(table: Table, samples: Sequence[Crop]) -> float:
    """In dB, over the pilot."""
    results = (run(crop, METHOD.rounds(table, table), crop.pilot, [])[-1] for crop in samples)
    ratios = [
        np.sum((crop.pilot - crop.clean) ** 2) / np.sum((result - crop.clean) ** 2)
        for crop, result in zip(samples, results, strict=True)
    ]
    return float(10 * np.log10(ratios).mean())


def normal_equations(table: Table, crop: Crop) -> Array:
    """JᵀJ beside Jᵀr, over rᵀr, for the error r. The groups are held, as a change of them is not smooth."""
    groups: list[Groups] = []
    estimates, columns = run(crop, METHOD.rounds(table, table), crop.pilot, groups), []
    for index, unit in enumerate(np.eye(4 * len(table))):
        nudged, first = moved(table, NUDGE * unit), index // 4
        result = run(crop, METHOD.rounds(nudged, nudged)[first:], estimates[first], groups[first:])[-1]
        columns.append((result - estimates[-1]).ravel() / NUDGE)
    both = np.array([*columns, (estimates[-1] - crop.clean).ravel()], float)
    return both[:-1] @ both.T / (both[-1] @ both[-1])


def main(folder: str, kind: str = "white", steps: str = "4") -> None:
    samples = list(crops(Path(folder), BLURS[kind]))
    table: Table = WHITE if kind == "white" else CORRELATED
    best, damping = gain(table, samples), 1e-3
    print(f"{best:.3f} dB to begin with", flush=True)
    for _ in range(int(steps)):
        equations = np.mean([normal_equations(table, crop) for crop in samples], axis=0)
        while damping < 1:
            change = np.linalg.solve(equations[:, :-1] + damping * np.eye(len(equations)), -equations[:, -1])
            if (found := gain(trial := moved(table, change), samples)) > best:
                table, best, damping = trial, found, damping / 3
                break
            damping *= 5
        print(f"{best:.3f} dB", *(f"    {row}," for row in table), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
