"""The noise of one channel, and how it is measured."""

import math
from dataclasses import dataclass

import numpy as np

from engine.noise.bias import Points, measure_bias
from engine.noise.blocks import Blocks, cut_blocks, weighted_mean
from engine.noise.correlation import WHITE, Lags, coefficient_variances, fit_covariance, to_lags
from engine.noise.curve import Curve, Floats
from engine.noise.curve_fit import fit_curve
from engine.noise.levels import bin_by_mean, measure_levels
from engine.noise.spectrum import FIRST_GUESS, Spectrum, measure_spectrum


@dataclass(frozen=True)
class ChannelNoise:
    curve: Curve
    level: float = 0.0
    """A typical signal, at which σ is quoted."""
    correlation: Lags = WHITE
    bias: Points = ()

    @classmethod
    def white(cls, sigma: float, level: float) -> "ChannelNoise":
        return cls(Curve(sigma, 0.0, level), level)

    @property
    def sigma(self) -> float:
        return float(self.curve.sigma(self.level))


def median(pixels: Floats) -> float:
    """Of the valid pixels, or 0 if there is none."""
    valid = pixels[np.isfinite(pixels)]
    return float(np.quantile(valid, 0.5, method="lower")) if valid.size else 0.0


def estimate_channel(windows: Floats, with_gain: bool) -> ChannelNoise:
    """Measure (windows, y, x) pixels, NaN where invalid."""
    centre = median(windows)
    distances = abs(windows - centre)
    if not (scale := median(distances[distances > 0])):
        return ChannelNoise.white(0.0, centre)
    # In these units the estimate is the same however the image is scaled or shifted, and no square overflows.
    windows = np.clip(windows - centre, -1e30 * scale, 1e30 * scale) / scale
    if (blocks := cut_blocks(windows)) is None:
        return ChannelNoise.white(scale * _sigma_along_lines(windows), centre)

    curve, spectrum = _curve_and_spectrum(blocks, with_gain)
    covariance = fit_covariance(spectrum)
    level, variance = float(np.median(blocks.mean)), float(covariance[0, 0])
    if variance == 0:
        return ChannelNoise.white(0.0, centre)
    correlation = covariance / variance
    read_noise, gain = float(curve.read_noise) * math.sqrt(variance), float(curve.gain) * variance
    offset = float(curve.offset) if gain else level
    curve = Curve(read_noise, gain, offset)
    if _is_drawing(blocks, curve, correlation, windows):
        return ChannelNoise.white(scale * _sigma_along_lines(windows), centre)
    noise = weighted_mean(blocks.power / (coefficient_variances(correlation) + 1e-9), spectrum.noise_weights)
    bias = measure_bias(blocks, curve, noise)
    return ChannelNoise(
        Curve(scale * read_noise, scale * gain, centre + scale * offset),
        centre + scale * level,
        to_lags(correlation),
        tuple((centre + scale * at, scale * amount) for at, amount in bias),
    )


def _curve_and_spectrum(blocks: Blocks, with_gain: bool) -> tuple[Curve, Spectrum]:
    """Their product is the noise. Each is needed to measure the other, so they are found in turn."""
    bins, spectrum = bin_by_mean(blocks), FIRST_GUESS
    levels = measure_levels(blocks, bins, np.ones(len(blocks)), spectrum)
    for _ in range(2):
        # A clipped block is quiet without being flat, so it is held to what its own level measured.
        measured = np.interp(blocks.mean, levels.mean, levels.variance)
        expected = np.minimum(fit_curve(levels, with_gain).sigma(blocks.mean) ** 2, measured)
        spectrum = measure_spectrum(blocks, expected, spectrum)
        levels = measure_levels(blocks, bins, expected, spectrum)
    return fit_curve(levels, with_gain), spectrum


def _is_drawing(blocks: Blocks, curve: Curve, correlation: Floats, windows: Floats) -> bool:
    """Whether what was measured is lone points, or edges between even areas, as in print or a mask.

    Most neighbours are then far more alike than the curve says. So they are where photons are rare, but those
    are not correlated from line to line; and where noise is finer than the stored values, but that noise is
    small.
    """
    steps, sigma = abs(np.diff(blocks.pixels, axis=1)), curve.sigma(blocks.mean)
    lone_points = np.quantile((steps == 0).mean(axis=1), 0.01) > 0.9
    if lone_points or steps[steps > 0].min() > 10 * np.median(sigma):
        return True
    along_x, along_y = correlation[0, 1], correlation[1, 0]
    large = sigma > 0.03 * np.ptp(blocks.pixels)
    if along_y < 0.05 or max(along_x, along_y) < 0.2 or large.mean() < 0.1:
        return False
    typical_step = 0.6745 * np.sqrt(2 - 2 * along_x) * sigma[large, None]
    alike = np.median(steps[large] / typical_step) < 0.6
    return bool(alike and _sigma_along_lines(windows) < np.median(sigma[large]) / 2)


def _sigma_along_lines(windows: Floats) -> float:
    """White noise from second differences, for an image that holds too few flat blocks."""
    steps = np.concatenate([np.diff(windows, 2, axis=axis).ravel() for axis in (1, 2)])
    steps = abs(steps[np.isfinite(steps)])
    return float(np.median(steps)) / (0.6745 * math.sqrt(6)) if len(steps) >= 32 else 0.0
