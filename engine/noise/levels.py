"""The variance of the noise at each level of brightness."""

from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import HALVES, RADIUS, Blocks, Indices
from engine.noise.curve import Floats
from engine.noise.spectrum import Spectrum

_BINS = 12
_FEWEST_BLOCKS = 8
_FLAT_BLOCKS = 16
_SYSTEMATIC_ERROR = 0.03
_NEARBY = np.exp(-0.5 * (RADIUS[:, None] - RADIUS) ** 2)
_NEARBY /= _NEARBY.sum(axis=1, keepdims=True)
"""Averages each coefficient with those of about its frequency."""


@dataclass(frozen=True)
class Levels:
    """One point for each bin of blocks."""

    mean: Floats
    variance: Floats
    error: Floats
    """The relative standard error of the variance."""
    texture: Floats
    """How far the low frequencies exceed what the variance explains, as a share of it."""
    floored: Floats
    """The share of pixels at the sample's lowest value."""
    saturated: Floats
    """The share at its highest."""
    ends: Floats
    """(bins, 2): the means of the darkest and the brightest flat block."""


def bin_by_mean(blocks: Blocks) -> list[Indices]:
    """Bins of equal count, split further at equal steps so that a rare level gets a bin of its own."""
    order = np.argsort(blocks.mean, kind="stable")
    means, fewest = blocks.mean[order], _FEWEST_BLOCKS * blocks.overlap
    steps = np.linspace(means[fewest], means[-fewest], _BINS + 1)
    edges = np.append(steps[1:-1], np.quantile(means, [0.02, *np.arange(1, _BINS) / _BINS]))
    cuts = [0]
    # The nudge keeps equal means together, however they were rounded.
    for cut in np.searchsorted(means, np.sort(edges) + 1e-9 * (steps[-1] - steps[0]), side="right"):
        if cuts[-1] + fewest <= cut <= len(means) - fewest:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def measure_levels(blocks: Blocks, bins: list[Indices], expected: Floats, spectrum: Spectrum) -> Levels:
    """Measure the flattest blocks of each bin, at the frequencies where they hold the least texture."""
    busyness = blocks.busyness(blocks.power / expected[:, None], spectrum.texture_weights)
    points, noise_weights = [], spectrum.noise_weights
    for members in bins:
        few = int(np.clip(_FLAT_BLOCKS * blocks.overlap, 0.1 * len(members), 0.5 * len(members)))
        flat = members[np.argsort(busyness[:, members], kind="stable")[:, :few]]
        power = np.where(HALVES[0], *(blocks.power[flat] / spectrum.flat).mean(axis=1)) + 1e-30
        weights = _without_excess(power, noise_weights)
        variance = np.average(power, weights=weights)
        texture = max(np.average(power, weights=RADIUS**-2) / variance - 1, 0)
        error = np.sqrt(
            2 * blocks.overlap / few * (weights**2).sum() / weights.sum() ** 2 + _SYSTEMATIC_ERROR**2
        )
        means = blocks.mean[flat]
        shares = blocks.clipped[:, flat].mean(axis=(1, 2))
        points.append((means.mean(), variance, error, texture, *shares, (means.min(), means.max())))
    return Levels(*map(np.array, zip(*points, strict=True)))


def _without_excess(power: Floats, weights: Floats) -> Floats:
    """Lower the weights of frequencies that stand out in one bin, as where only bright blocks hold spots."""
    smooth, lowered = np.einsum("jk,k->j", _NEARBY, power), weights
    for _ in range(5):
        lowered = weights * np.minimum(1.2 * np.average(smooth, weights=lowered) / smooth, 1) ** 2
    return lowered
