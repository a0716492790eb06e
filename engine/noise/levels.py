"""The variance of the noise at each level of brightness."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import HALVES, RADIUS, Blocks, Indices, weighted_mean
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

    def where(self, kept: NDArray[np.bool_]) -> "Levels":
        return Levels(*(values[kept] for values in astuple(self)))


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
    busyness = blocks.busyness(expected, spectrum.texture_weights)
    counts = np.array([np.clip(_FLAT_BLOCKS * blocks.overlap, 0.1 * len(m), 0.5 * len(m)) for m in bins], int)
    points = []
    for members, few in zip(bins, counts, strict=True):
        flat = members[np.argsort(busyness[:, members], kind="stable")[:, :few]]
        means, shares = blocks.mean[flat], blocks.clipped[:, flat].mean(axis=(1, 2))
        points.append((blocks.power[flat].mean(axis=1), means.mean(), *shares, (means.min(), means.max())))
    halves, mean, floored, saturated, ends = map(np.array, zip(*points, strict=True))
    power = np.where(HALVES[0], halves[:, 0], halves[:, 1]) / spectrum.flat + 1e-30
    weights = _without_excess(power, spectrum.noise_weights)
    variance = _average(power, weights)
    texture = np.maximum(weighted_mean(power, RADIUS**-2) / variance - 1, 0)
    chance = 2 * blocks.overlap / counts * _average(weights, weights) / weights.sum(axis=1)
    return Levels(mean, variance, np.sqrt(chance + _SYSTEMATIC_ERROR**2), texture, floored, saturated, ends)


def _without_excess(power: Floats, weights: Floats) -> Floats:
    """Lower the weights of frequencies that stand out in one bin, as where only bright blocks hold spots."""
    smooth, lowered = np.einsum("jk,bk->bj", _NEARBY, power), np.broadcast_to(weights, power.shape)
    for _ in range(5):
        lowered = weights * np.minimum(1.2 * _average(smooth, lowered)[:, None] / smooth, 1) ** 2
    return lowered


def _average(values: Floats, weights: Floats) -> Floats:
    return (values * weights).sum(axis=1) / weights.sum(axis=1)
