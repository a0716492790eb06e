"""Noise that multiplies the signal. It is measured in the logarithm, where it is even and has light tails."""

from dataclasses import replace

import numpy as np

from engine.noise.blocks import RADIUS, Blocks, weighted_mean
from engine.noise.curve import Curve
from engine.noise.curve_fit import line_cost
from engine.noise.levels import Levels

_FINE = 1.0 * (RADIUS > 4)
_WEAKEST = 0.07
"""Speckle of 200 looks. Any weaker, and a line describes it as well."""


def may_be_speckle(blocks: Blocks, zero: float) -> bool:
    """A quick look: the pixels are positive, and the noise is a like share of dark and of bright blocks."""
    if np.mean(blocks.pixels[::8] <= zero) > 0.02:
        return False
    order = np.argsort(blocks.mean, kind="stable")
    share = np.sqrt(weighted_mean(blocks.power, _FINE)) / np.maximum(blocks.mean - zero, 1e-30)
    darkest, _, brightest = np.array_split(order, 3)
    dark, bright = np.quantile(share[darkest], 0.25), np.quantile(share[brightest], 0.25)
    span = np.median(blocks.mean[brightest] - zero) / max(np.median(blocks.mean[darkest] - zero), 1e-30)
    # For photons, the share falls as the square root of the signal. Rough ground makes it rise.
    return bool(min(dark, bright) > 0.02 and -0.7 < np.log(dark / bright) < max(0.3 * np.log(span), 0.15))


def logarithm_for(blocks: Blocks, zero: float) -> Curve:
    """A curve whose transform is the logarithm, but straight in the last stretch before zero."""
    means = blocks.mean[blocks.mean > zero] - zero
    # Whole numbers reach zero by rounding, and must not fall far under their lowest step.
    step = np.min(blocks.pixels, where=blocks.pixels > zero, initial=np.inf) - zero
    return Curve(max(0.05 * np.quantile(means, 0.01), step * (blocks.pixels.min() <= zero)), 0.0, zero, 1.0)


def is_speckle(logs: Blocks, levels: Levels, logarithm: Curve) -> bool:
    """Whether an even variance of the logarithm fits better than any line fits that of the signal.

    Over a narrow range of brightness both fit. Then the skew decides, which is twice that of photons.
    """
    signal = logarithm.restore(levels.mean)
    linear = replace(levels, mean=signal, variance=levels.variance * logarithm.sigma(signal) ** 2)
    margin = -6 if 1.3 < _skew_over_spread(logs) < 3 else 3
    # Were the share to fall at the bright end, bright objects would be smoothed far too hard.
    holds = levels.variance[-1] > 0.6 * np.median(levels.variance) > 0.6 * _WEAKEST**2
    return bool(holds and line_cost(levels, with_gain=False) + margin < line_cost(linear, with_gain=True))


def ground_texture(logs: Blocks, speckle: float) -> float:
    """How much of what was measured is the grain of the ground, on the scale of `Check.texture`.

    The logarithm of pure speckle leans to the dark side, and scatterers of uneven strength cancel that.
    """
    deviations = (logs.pixels - logs.mean[:, None])[:: len(logs) // 2000 + 1]
    skew = np.median(
        np.mean(deviations * deviations**2, axis=1) / (np.mean(deviations**2, axis=1) ** 1.5 + 1e-30)
    )
    return round(float(np.interp(skew / speckle, [-0.45, 0.45], [0, 0.25])), 3)


def _skew_over_spread(logs: Blocks) -> float:
    """In a typical block: 0 for Gaussian noise, 1 for photons, and 2 for the intensity of speckle."""
    pixels = logs.pixels[:: len(logs) // 2000 + 1]
    signal = np.exp(pixels - pixels.max(axis=1, keepdims=True))
    ratios = signal / signal.mean(axis=1, keepdims=True) - 1
    return float(np.median(np.mean(ratios * ratios**2, axis=1) / (np.mean(ratios**2, axis=1) ** 2 + 1e-30)))
