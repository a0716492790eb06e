"""A model held against the sample that it came from."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from engine.noise.blocks import SIDE, Blocks, Indices, weighted_mean
from engine.noise.correlation import coefficient_variances
from engine.noise.curve import Floats
from engine.noise.layout import Layout
from engine.noise.readings import Readings, weighted_quantile

WEAKEST = 0.55
"""Noise under this share of the model's is smoothed too hard, so the model is lowered."""
_GROUPS = 4
_LEAST_SHARE = 0.2
"""Of σ, in what is surely texture. At a fifth, denoising changes it about as much as its true noise does."""


@dataclass(frozen=True)
class Check:
    lowest: float
    highest: float
    """The stabilised σ where it is weakest and strongest, by level, place and plane. Ideally 1."""
    kurtosis: float
    """Of the steps between neighbours in the flatter blocks, which denoising removes whole. Noise has 3."""
    texture: float
    """From 0 if what is removed there looks like noise, to 1 if it looks like texture."""
    contrast: float
    """The σ that was measured, over that of all the pixels."""

    @property
    def share(self) -> float:
        """How much of the measured σ is to be removed."""
        # Heavy tails without texture are the noise's own, and the flattest blocks lack them.
        tails = np.interp(self.kurtosis, [3.8, 4.4], [0, 1]) * max(1 - 4 * self.texture, 0)
        missed = np.clip(np.sqrt(self.lowest * self.highest), 1, 1.15) ** tails
        return float(missed * _LEAST_SHARE**self.texture * np.clip(self.lowest / WEAKEST, _LEAST_SHARE, 1))

    def describe(self) -> str:
        text = f"stabilised σ from {self.lowest:.2f} to {self.highest:.2f}, kurtosis {self.kurtosis:.1f}"
        text += f", texture {self.texture:.2f}"
        return (
            text if abs(self.share - 1) < 0.005 else f"{text}, so σ is {self.share:.0%} of what was measured"
        )


def joint_check(checks: Sequence[Check]) -> Check:
    """For channels that are filtered together, and so must be lowered alike."""
    check = Check(*np.median(list(map(astuple, checks)), axis=0).round(3).tolist())
    # One colour is often quiet where it is nearly clipped.
    return replace(check, lowest=min(max(other.lowest for other in checks), check.highest))


def check_model(
    blocks: Blocks, expected: Floats, correlation: Floats, readings: Readings, layout: Layout, contrast: float
) -> Check:
    """The model gives each block the variance `expected`."""
    kurtosis, texture = _texture(blocks, expected, correlation, contrast)
    figures = *_extremes(blocks, readings, layout), kurtosis, texture, contrast
    return Check(*(round(float(figure), 3) for figure in figures))


def _extremes(blocks: Blocks, readings: Readings, layout: Layout) -> tuple[float, float]:
    planes, rows, columns = layout.centres(blocks)
    height, width = layout.shape[-2:]
    groupings: list[Indices] = [
        np.searchsorted(np.quantile(blocks.mean, np.arange(1, 2 * _GROUPS) / (2 * _GROUPS)), blocks.mean),
        rows * _GROUPS // height * _GROUPS + columns * _GROUPS // width,
        planes * 2 * _GROUPS // (planes.max() + 1),
        planes % 2,
    ]
    medians = []
    for groups in groupings:
        trust, count = np.bincount(groups, readings.trust), np.bincount(groups)
        # Only a group that is largely flat, and not raised in patches, tells of its noise.
        for group in np.flatnonzero(trust > np.maximum(0.3 * count, 20 * blocks.overlap)):
            members = groups == group
            low, median, high = weighted_quantile(
                readings.excess[members], readings.trust[members], [0.25, 0.5, 0.75]
            )
            if median < 0 or high - low < 2.2 * readings.error:
                medians.append(median)
    medians = medians or [weighted_quantile(readings.excess, readings.trust + 1e-9, [0.5])[0]]
    return np.exp(min(medians) / 2), np.exp(max(medians) / 2)


def _texture(blocks: Blocks, expected: Floats, correlation: Floats, contrast: float) -> tuple[float, float]:
    """Noise sets a floor that many blocks lie on, has light tails, and may be white. Texture does not.

    Blocks are ranked by their neighbours, so that the choice does not shape the result.
    """
    shape = coefficient_variances(correlation).clip(0) + 1e-9
    weights = np.minimum(shape / np.quantile(shape, 0.8), 1)
    excess = np.log(weighted_mean(blocks.power, weights, shape) / expected + 1e-30)
    order = np.argsort(blocks.around(excess), kind="stable")
    order = order[blocks.clipped[:, order].sum(axis=0) < 0.05]
    if len(order) < 20 * blocks.overlap:
        return 3.0, 0.0
    flatter = order[: int(0.3 * len(order))]
    floor = np.exp(np.median(excess[flatter[: len(flatter) // 2]]))
    low, high, most = np.quantile(excess[flatter], [0.25, 0.75, 0.9])
    scatter = (high - low) / 1.35 * weights.sum() / np.sqrt(2 * (weights**2).sum())
    pixels = blocks.pixels[flatter[excess[flatter] <= most][:1500]].reshape(-1, SIDE, SIDE)
    steps = np.hstack([np.diff(pixels, axis=axis).reshape(len(pixels), -1) for axis in (1, 2)])
    squares = (steps - steps.mean(axis=1, keepdims=True)) ** 2
    kurtosis = np.mean(np.square(squares / (squares.mean(axis=1, keepdims=True) + 1e-30)))
    # Where nearly the whole picture is at stake, a floor proves little: even texture has one too.
    unsure = max(np.interp(floor, [1.3, 1.7], [0, 1]), np.interp(contrast, [0.2, 0.3], [0, 1]))
    blur = max(correlation[0, 1], correlation[1, 0])
    signs = (scatter, [1.8, 2.2]), (kurtosis, [3.6, 4.1]), (blur, [0.15, 0.3])
    return kurtosis, min(unsure, *(np.interp(figure, span, [0, 1]) for figure, span in signs))
