"""How much of their detail neighbouring planes have in common.

A sample is (runs, planes, y, x): the same window of a few planes in a row, stabilised, NaN where invalid.
"""

import numpy as np
import scipy.fft

from engine.noise.curve import Floats

_SHIFT = 5
"""Detail may move by so many pixels from plane to plane."""
_RINGS = 16
_MEAN_LOG = 0.639
"""Of one plus the power of noise, in a pair of planes. With logarithms, a few windows cannot rule."""
_FAINT_DETAIL = 0.02
"""In the noise's units. Planes that show no more are alike, since all that differs is their noise."""


def likeness(runs: Floats, covariance: Floats, shared: float) -> tuple[float, float]:
    """The detail that a plane shares with the next, once it is shifted to fit, and all its detail.

    Frequencies count most where signal and noise are about level, since only there is denoising in doubt.
    """
    height, width = runs.shape[2:]
    taper = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]) ** 0.5
    first, second = (part.reshape(-1, height, width) for part in (runs[:, :-1], runs[:, 1:]))
    weights = taper * (np.isfinite(first) & np.isfinite(second))
    usable = weights.sum(axis=(1, 2)) > taper.sum() / 2
    usable[usable] = [
        np.nanstd(a) > 0 and np.nanstd(b) > 0 for a, b in zip(first[usable], second[usable], strict=True)
    ]
    if not usable.any():
        return 0.0, 0.0
    a, b = (_spectra(planes[usable], weights[usable]) for planes in (first, second))
    fy, fx = np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij")
    lags = np.arange(len(covariance)) - len(covariance) // 2
    waves = [np.cos(2 * np.pi * np.outer(frequencies, lags)) for frequencies in (fy[:, 0], fx[0])]
    noise = np.maximum(waves[0] @ covariance @ waves[1].T, 0.05)

    radius = np.hypot(fy, fx)
    # A window's noise may be off the model's, and what it has more would pass for detail that is not shared.
    fine = radius >= np.median(radius[noise >= min(0.2, noise.max())])
    floor = np.average((abs(a - b) ** 2 / noise)[:, fine], axis=1, weights=np.minimum(noise[fine], 1) ** 2)
    unit = noise * (floor / 2 / (1 - min(shared, 0.9))).clip(0.3, 1.5)[:, None, None]
    power, rings = (abs(a) ** 2 + abs(b) ** 2) / (2 * unit), (radius * 2 * _RINGS).astype(int)
    level = (
        np.bincount(rings.ravel(), np.log1p(power).mean(axis=0).ravel()) / np.bincount(rings.ravel()).clip(1)
    )[rings]
    level = np.maximum(np.expm1(level) / np.expm1(_MEAN_LOG), 1)
    weight = (level - 0.95) / level**2 * (radius > 1 / 24)
    weight /= weight.sum()
    cross = weight * (a * b.conj() / unit - shared)
    # The shift is chosen on half of the frequencies and scored on the others, or chance would be counted.
    half = np.add.outer(abs(fy[:, 0] * height).round() // 2, abs(fx[0] * width).round() // 2) % 2
    near = np.ix_(range(len(a)), *(np.arange(-_SHIFT, _SHIFT + 1) % n for n in (height, width)))
    fits = [
        scipy.fft.ifft2(cross * part, norm="forward").real[near].reshape(len(a), -1)
        for part in (half, 1 - half)
    ]
    common = sum(np.take_along_axis(x, y.argmax(axis=1)[:, None], 1) for x, y in (fits, fits[::-1]))
    detail = (weight * (power - 1)).sum(axis=(1, 2))
    # Each window has a like say, however much detail it has, unless that is next to none.
    say = 1 / (1 + detail.clip(0))
    moved, still = (np.mean(say * x) for x in (np.ravel(common), cross.real.sum(axis=(1, 2))))
    return float(max(moved, still) + _FAINT_DETAIL), float(max(np.mean(say * detail), 0) + _FAINT_DETAIL)


def _spectra(planes: Floats, weights: Floats) -> Floats:
    """Scaled so that white noise has its variance at each frequency."""
    planes = np.nan_to_num(planes.astype(float))
    centred = planes - np.average(planes, (1, 2), weights, keepdims=True)
    return scipy.fft.fft2(centred * weights) / np.linalg.norm(weights, axis=(1, 2), keepdims=True)
