"""How the noise of one channel is measured."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from engine.noise import speckle
from engine.noise.bias import measure_bias
from engine.noise.blocks import Blocks, cut_blocks, weighted_mean
from engine.noise.channel import ChannelNoise
from engine.noise.check import check_model
from engine.noise.correlation import coefficient_variances, fit_covariance, to_lags
from engine.noise.curve import Curve, Floats
from engine.noise.curve_fit import fit_curve
from engine.noise.layout import Layout
from engine.noise.levels import Levels, bin_by_mean, measure_levels
from engine.noise.readings import take_readings
from engine.noise.rician import fit_rician
from engine.noise.sparse import is_sparse, measure_sparse
from engine.noise.spectrum import FIRST_GUESS, Spectrum, measure_spectrum
from engine.noise.variation import Variation
from engine.noise.variation_fit import fit_variation

Kind = Literal["auto", "gaussian", "poisson-gaussian", "speckle", "rician"]


def median(pixels: NDArray[Any]) -> float:
    """Of the valid pixels, or 0 if there is none. Of many, some thousands are enough."""
    valid = pixels[np.isfinite(pixels)]
    return float(np.quantile(valid[:: len(valid) // 2**16 | 1], 0.5, method="lower")) if valid.size else 0.0


def estimate_channel(windows: NDArray[Any], layout: Layout, kind: Kind) -> ChannelNoise:
    """Measure (windows, y, x) pixels, NaN where invalid."""
    centre = median(windows)
    windows = np.subtract(windows, centre, dtype=float)
    if not (scale := median(abs(windows[windows != 0]))):
        return ChannelNoise.white(0.0, centre)
    # In these units the estimate is the same however the image is scaled or shifted, and no square overflows.
    np.clip(windows, -1e30 * scale, 1e30 * scale, out=windows)
    windows /= scale
    return _estimate(windows, layout, kind, -centre / scale).in_units(centre, scale)


def _estimate(windows: Floats, layout: Layout, kind: Kind, zero: float) -> ChannelNoise:
    with_gain = kind in ("auto", "poisson-gaussian")
    if with_gain and np.nanmin(windows) == 0 and is_sparse(windows, 0):
        gain, mean = measure_sparse(windows)
        return ChannelNoise(Curve(0.0, gain), mean, sparse=True)
    if (blocks := cut_blocks(windows)) is None:
        return replace(ChannelNoise.white(_sigma_along_lines(windows), 0), rician=kind == "rician")
    asked = kind == "speckle" and blocks.mean.max() > zero
    if asked or (kind == "auto" and speckle.may_be_speckle(blocks, zero)):
        logarithm = speckle.logarithm_for(blocks, zero)
        logs = _measure(blocks.with_pixels(logarithm.stabilise(blocks.pixels)), with_gain=False)
        if asked or speckle.is_speckle(logs.blocks, logs.levels, logarithm):
            return _speckle(_describe(_with_variation(logs, layout, False), layout), logs.blocks, logarithm)

    found = _measure(blocks, with_gain)
    if kind in ("auto", "rician"):
        found = _with_variation(found, layout, with_gain)
    noise = _describe(found, layout, zero if kind == "rician" else None)
    if noise.sigma and _is_drawing(blocks, noise.curve, np.pad(noise.correlation, (0, 1)), windows):
        # Where edges are dense, even the median step is theirs, and only the smallest show the noise.
        return ChannelNoise.white(min(_sigma_along_lines(windows), 1.3 * _sigma_along_lines(windows, 0.1)), 0)
    return noise


@dataclass(frozen=True)
class _Measured:
    """The noise is the product of the variation, the curve and the spectrum."""

    blocks: Blocks
    """Their power is divided by the variation's."""
    levels: Levels
    curve: Curve
    spectrum: Spectrum
    variation: Variation | None = None


def _measure(blocks: Blocks, with_gain: bool) -> _Measured:
    """The curve and the spectrum are each needed to measure the other, so they are found in turn."""
    bins, spectrum = bin_by_mean(blocks), FIRST_GUESS
    levels = measure_levels(blocks, bins, np.ones(len(blocks)), spectrum)
    for _ in range(2):
        # A clipped block is quiet without being flat, so it is held to what its own level measured.
        measured = np.interp(blocks.mean, levels.mean, levels.variance)
        expected = np.minimum(fit_curve(levels, with_gain).sigma(blocks.mean) ** 2, measured)
        spectrum = measure_spectrum(blocks, expected, spectrum)
        levels = measure_levels(blocks, bins, expected, spectrum)
    return _Measured(
        blocks, levels, _without_smoothed(blocks, levels, fit_curve(levels, with_gain)), spectrum
    )


def _without_smoothed(blocks: Blocks, levels: Levels, curve: Curve) -> Curve:
    """Dark patches that were painted over look like few photons. But no count lies far below the offset."""
    beyond = np.sign(curve.gain) * (curve.offset - blocks.pixels[::4]) > 4 * curve.read_noise
    if beyond.mean() < 0.02:
        return curve
    rest = levels.where(levels.variance > np.interp(np.median(blocks.mean), levels.mean, levels.variance) / 2)
    gentler = fit_curve(rest, with_gain=True)
    fits = np.mean(abs(np.log(rest.variance / gentler.sigma(rest.mean) ** 2))) < 0.12
    return gentler if fits and abs(gentler.gain) < 0.85 * abs(curve.gain) else curve


def _with_variation(found: _Measured, layout: Layout, with_gain: bool) -> _Measured:
    """The first curve is that of the quietest part at each level, so both are found again."""
    plain = found
    for _ in range(2):
        readings = take_readings(plain.blocks, found.curve.sigma(plain.blocks.mean) ** 2, found.spectrum)
        if not (variation := fit_variation(plain.blocks, readings, layout)):
            return plain
        power = plain.blocks.power / variation.at(*layout.centres(plain.blocks))[:, None] ** 2
        found = replace(_measure(replace(plain.blocks, power=power), with_gain), variation=variation)
    return found


def _describe(found: _Measured, layout: Layout, rician_zero: float | None = None) -> ChannelNoise:
    """Split the product into a curve and a correlation, and check them."""
    blocks, covariance = found.blocks, fit_covariance(found.spectrum)
    level, variance = float(np.median(blocks.mean)), float(covariance[0, 0])
    if variance == 0:
        return ChannelNoise.white(0.0, 0.0)
    correlation, curve = covariance / variance, found.curve.times(math.sqrt(variance))
    curve = curve if curve.gain else replace(curve, offset=level)
    expected = curve.sigma(blocks.mean) ** 2
    if rician_zero is not None:
        factors = found.variation.at(*layout.centres(blocks))[:, None] if found.variation else 1
        levels = replace(found.levels, mean=found.levels.mean - rician_zero)
        sigma, expected = fit_rician(blocks, (blocks.pixels - rician_zero) / factors, levels, variance)
        curve = Curve(sigma, 0.0, level)
    shape = coefficient_variances(correlation).clip(0) + 1e-9
    readings = take_readings(blocks, expected / variance, found.spectrum)
    contrast = math.sqrt(np.median(expected) / blocks.pixels[::4].var())
    check = check_model(blocks, expected, correlation, readings, layout, contrast)
    noise = weighted_mean(blocks.power, found.spectrum.noise_weights, shape)
    bias = () if found.variation else measure_bias(blocks, curve, noise)
    return ChannelNoise(
        curve, level, to_lags(correlation), bias, found.variation, rician_zero is not None, check=check
    )


def _speckle(noise: ChannelNoise, logs: Blocks, logarithm: Curve) -> ChannelNoise:
    """From the noise of the logarithm to that of the signal."""
    level = float(logarithm.restore(np.median(logs.mean)))
    if not noise.check:
        return ChannelNoise.white(0.0, level)
    check = replace(noise.check, texture=max(noise.check.texture, speckle.ground_texture(logs, noise.sigma)))
    # The logarithm has a long dark tail, which the flattest blocks lack. The bias is sensitive to it.
    sigma = noise.sigma * float(np.clip(np.sqrt(check.lowest * check.highest), 1, 1 + 0.06 * noise.sigma**2))
    return replace(noise, curve=logarithm.times(sigma), level=level, check=check)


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


def _sigma_along_lines(windows: Floats, share: float = 0.5) -> float:
    """White noise from a quantile of the second differences, for an image that holds too few flat blocks."""
    steps = np.concatenate([np.diff(windows, 2, axis=axis).ravel() for axis in (1, 2)])
    steps = abs(steps[np.isfinite(steps)])
    unit = NormalDist(0, math.sqrt(6)).inv_cdf(0.5 + share / 2)
    return float(np.quantile(steps, share)) / unit if len(steps) >= 32 else 0.0
