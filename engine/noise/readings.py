"""Each block as one reading of the noise, with how far it can be trusted."""

from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import RADIUS, Blocks, weighted_mean
from engine.noise.curve import Floats
from engine.noise.spectrum import Spectrum


@dataclass(frozen=True)
class Readings:
    excess: Floats
    """The logarithm of each block's variance over the one expected."""
    trust: Floats
    """From 1 where the block and its neighbours have the spectrum of the noise, to 0 where they do not."""
    error: float
    """The standard deviation of `excess` in pure noise."""


def take_readings(blocks: Blocks, expected: Floats, spectrum: Spectrum) -> Readings:
    """Trust goes by the shape of a spectrum and not by its height, so stronger noise is still noise."""
    weights = spectrum.noise_weights
    variance, coarse = (
        np.log(weighted_mean(blocks.power, band, spectrum.flat) + 1e-30) for band in (weights, RADIUS**-2)
    )
    texture = np.minimum(coarse - variance, 3)
    nearby = (texture + 4 * blocks.around(texture)) / 5
    trust = np.exp(-((np.maximum(nearby, 0) / 0.35) ** 2) - (np.maximum(texture, 0) / 0.8) ** 2)
    error = float(np.sqrt(2 * (weights**2).sum()) / weights.sum())
    unclipped = blocks.clipped.sum(axis=0) < 0.1
    return Readings(variance - np.log(expected) + error**2 / 2, trust * unclipped, error)


def weighted_quantile(values: Floats, weights: Floats, shares: list[float]) -> Floats:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return values[order[np.searchsorted(total, np.multiply(shares, total[-1]))]]
