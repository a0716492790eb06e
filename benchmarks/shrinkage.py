"""Fit the weights of BM3D's learned shrinkage: `python -m benchmarks.shrinkage FOLDER_OF_COLOUR_PNGS`.

The stages are fitted together, through the real kernels, by Levenberg and Marquardt's method. The loss is the
mean log error over noisy crops at many σ and sizes. Each fit starts from the weights that are there.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from benchmarks.datasets import load_folder
from engine.bm3d.groups import Groups
from engine.bm3d.learned import WEIGHTS_FILE
from engine.bm3d.method import Bm3d
from engine.bm3d.stage import Bm3dStage
from engine.noise.colour import opponent_basis
from engine.stage import Stack, StackNoise, Tile

Floats = NDArray[Any]

_SIGMAS = (12, 25, 50, 18, 35, 6, 70)
_DOUBT, _STACK_DOUBT = 0.06, 0.03
"""How far off σ is, as a measured one would be. Weights that trust it lose up to 0.5 dB on real images."""
_NUDGE = 1e-3
_DAMPINGS = (3e-5, 2e-4, 1e-3, 1e-2, 0.1)
_RIDGE = 1e-5
"""Keeps the weights small where the photographs say little of them."""


@dataclass(frozen=True)
class Table:
    stages: Sequence[Bm3dStage]
    crop: Callable[[Floats, Floats, np.random.Generator], Floats]
    """From two pictures to (channels, planes, y, x)."""
    colour: bool
    """Whether it is for the channels that follow the first one's matches."""


def _window(picture: Floats, side: int, rng: np.random.Generator) -> Floats:
    """At half, the same or twice the size, as a microscope's image is often smoother than a photograph."""
    size = rng.choice([0.5, 1, 1, 2])
    if size < 1:
        picture = scipy.ndimage.uniform_filter(picture, (1, 2, 2))[:, 1::2, 1::2]
    taken = side // 2 if size > 1 else side
    top, left = rng.integers(0, np.subtract(picture.shape[1:], taken))
    window = picture[:, top : top + taken, left : left + taken]
    return np.array([scipy.ndimage.zoom(channel, 2) for channel in window]) if size > 1 else window


def _plane(picture: Floats, _: Floats, rng: np.random.Generator) -> Floats:
    return _window(picture, 128, rng)[:, None]


def _stack(picture: Floats, other: Floats, rng: np.random.Generator) -> Floats:
    """Two layers that drift and fade into each other, or of which one passes in front. Some have flashes."""
    planes, side, layers = np.arange(-5, 5), 48, []
    for layer in (picture, other):
        window, velocity = _window(layer, 2 * side, rng), rng.normal(0, rng.choice([0.1, 0.4, 1]), 2)
        moved = np.stack([scipy.ndimage.shift(window, (0, *velocity * z)) for z in planes], axis=1)
        layers.append(moved[..., side // 2 : -side // 2, side // 2 : -side // 2])
    back, front = layers
    fade = (0.5 + 0.5 * np.sin(planes * rng.uniform(0, 0.8) + rng.uniform(0, 7)))[:, None, None]
    outline = scipy.ndimage.gaussian_filter(front[0], (0, 4, 4)) > np.median(front[0])
    scene = back + (front - back) * (0, fade, outline)[rng.integers(3)]
    for _ in range(rng.choice([0, 0, 6])):
        squares = np.add.outer(*((np.arange(side) - rng.uniform(0, side)) ** 2 for _ in "yx"))
        width = rng.choice([1.5, 3, 6])
        scene[:, rng.integers(len(planes))] += rng.normal(0, 200 / width) * np.exp(-squares / 2 / width**2)
    return scene


def _tables() -> dict[str, Table]:
    tables = {}
    for method in (Bm3d.from_preset(preset, {}) for preset in ("default", "fast")):
        for kind, stages, crop in (
            ("plane", method.one_scale(), _plane),
            ("stack", method.stack_stages(10), _stack),
        ):
            tables[f"{method.shrinkage}-{kind}"] = Table(stages, crop, colour=False)
            tables[f"{method.shrinkage}-{kind}-colour"] = Table(stages, crop, colour=True)
    return tables


class Example:
    def __init__(
        self, clean: Floats, rng: np.random.Generator, stages: Sequence[Bm3dStage], sigma: float = 1.0
    ) -> None:
        self._clean, self._stages = clean[-1].astype(np.float32).ravel(), stages
        channels, depth, height, width = clean.shape
        sigma *= np.exp(rng.normal(0, _STACK_DOUBT if depth > 1 else _DOUBT))
        self._noisy = (clean + rng.normal(0, sigma, clean.shape)).astype(np.float32)
        tile = Tile(range(height), range(width), (height, width), range(depth), depth)
        self._where = tile, StackNoise(np.ones((channels, 1, 1)))

    def error(self, weights: Floats) -> float:
        return float(np.mean((self._run(weights, [], [])[-1][-1].ravel() - self._clean) ** 2))

    def normal_equations(self, weights: Floats) -> tuple[Floats, Floats]:
        """For the log of the error. The groups stay as they are, or a nudge would make the result jump."""
        groups: list[Groups] = []
        estimates = self._run(weights, groups, [])
        slopes = np.empty((len(weights), self._clean.size), np.float32)
        for index, nudge in enumerate(np.eye(len(weights)) * _NUDGE):
            unchanged = estimates[: int(index >= len(self._stages[0].weights[-1]))]
            slopes[index] = (self._run(weights + nudge, groups, unchanged)[-1] - estimates[-1])[
                -1
            ].ravel() / _NUDGE
        miss = self._clean - estimates[-1][-1].ravel()
        return slopes @ slopes.T / (miss @ miss), slopes @ miss / (miss @ miss)

    def _run(self, weights: Floats, groups: list[Groups], estimates: list[Stack]) -> list[Stack]:
        """Add what is missing of each stage's groups and estimate."""
        for number, (stage, own) in enumerate(zip(self._stages, _split(weights, self._stages), strict=True)):
            if number == len(estimates):
                stage = replace(stage, weights=(*stage.weights[: len(self._noisy) - 1], tuple(own)))
                margin = [(0, 0)] * 2 + [(stage.halo, stage.halo)] * 2
                noisy = np.pad(self._noisy, margin, "symmetric")
                pilot = np.pad(estimates[-1], margin, "symmetric") if number else None
                if number == len(groups):
                    groups.append(
                        stage.find_groups(noisy[0], None if pilot is None else pilot[0], *self._where)
                    )
                estimates.append(stage.filtered(noisy, pilot, groups[number], *self._where))
        return estimates


def _split(weights: Floats, stages: Sequence[Bm3dStage]) -> list[Floats]:
    return np.split(weights, np.cumsum([len(stage.weights[-1]) for stage in stages])[:-1])


def _examples(table: Table, pictures: Sequence[Floats], count: int) -> Iterator[Example]:
    rng = np.random.default_rng(0)
    for picture, sigma, _ in zip(cycle(pictures), cycle(_SIGMAS), range(count)):
        pair = picture, pictures[int(rng.integers(len(pictures)))]
        # The last channel is the one that is scored.
        channels, unit = ([0, int(rng.integers(1, 3))], 1) if table.colour else ([0], 3**0.5)
        yield Example(table.crop(pair[0][channels], pair[1][channels], rng) / unit / sigma, rng, table.stages)
    # Otherwise noise that is weaker than stated, as in the air around a head, would be kept as texture.
    blank = 0 * table.crop(pair[0][channels], pair[1][channels], rng)
    yield from (Example(blank, rng, table.stages, weak) for weak in np.linspace(0.3, 0.8, count // 30))


def fit(examples: Sequence[Example], weights: Floats, rounds: int) -> Floats:
    def loss(trial: Floats) -> float:
        return float(np.mean([np.log(example.error(trial)) for example in examples]) + _RIDGE * trial @ trial)

    identity = np.eye(len(weights))
    for _ in range(rounds):
        curvature, pull = (
            np.mean(part, axis=0)
            for part in zip(*(e.normal_equations(weights) for e in examples), strict=True)
        )
        steps = [
            np.linalg.solve(curvature + (_RIDGE + damping) * identity, pull - _RIDGE * weights)
            for damping in _DAMPINGS
        ]
        trials = [weights, *(weights + stride * step for step in steps for stride in (0.7, 2))]
        losses = list(map(loss, trials))
        weights = trials[np.argmin(losses)]
        print(f"{-10 * min(losses) / np.log(10):.3f} dB above the noise", flush=True)
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", default=",".join(_tables()), help="which to fit (default: %(default)s)")
    parser.add_argument("--crops", type=int, default=126)
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    pictures = [
        np.einsum("oc,yxc->oyx", opponent_basis([1, 1, 1]), rgb) for rgb in load_folder(arguments.folder)
    ]
    for name in arguments.tables.split(","):
        table = _tables()[name]
        examples = list(_examples(table, pictures, arguments.crops))
        weights = fit(examples, np.concatenate(json.loads(WEIGHTS_FILE.read_text())[name]), arguments.rounds)
        stored = json.loads(WEIGHTS_FILE.read_text())
        stored[name] = [part.round(3).tolist() for part in _split(weights, table.stages)]
        WEIGHTS_FILE.write_text(
            "{\n" + ",\n".join(f'"{key}": {json.dumps(stored[key])}' for key in stored) + "\n}\n"
        )


if __name__ == "__main__":
    main()
