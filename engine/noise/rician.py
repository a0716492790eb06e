"""The noise of a magnitude of two Gaussian parts, which lifts and narrows where the signal is weak."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import Blocks
from engine.noise.curve import Floats
from engine.noise.curve_fit import fit_curve
from engine.noise.levels import Levels

_STRONG = 40
"""Beyond this many σ, the bias is under an eightieth of σ and hardly changes."""


@cache
def _means() -> tuple[Floats, Floats]:
    """Signals, and the mean magnitude of each, in σ (Rice, 1944)."""
    from scipy.special import i0e, i1e  # slow to import

    signal = _STRONG * np.linspace(0, 1, 400) ** 2
    quarter = signal**2 / 4
    return signal, np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))


def _variance(mean: Floats) -> Floats:
    """Of magnitudes with this mean, both in σ. It is 0.43 where there is no signal, and rises to 1."""
    signal, means = _means()
    return np.interp(mean, means, 2 + signal**2 - means**2)


def fit_rician(blocks: Blocks, magnitudes: Floats, levels: Levels, unit: float) -> tuple[float, Floats]:
    """The σ of each part, and the variance that it gives each block. `levels` has variances in `unit`.

    Where there is no signal, the mean square is 2σ², and anywhere else it is more. That is the most exact
    measure, and the one that the bias needs. But only the variance at strong levels tells whether it holds.
    """
    squares, variance = np.mean(magnitudes**2, axis=1), unit * levels.variance
    darkest = np.argsort(blocks.around(squares), kind="stable")[: len(blocks) // 10 + 1]
    sigma = float(np.sqrt(np.median(squares[darkest]) / 2))
    if (strong := levels.mean > 2.6 * np.sqrt(variance)).any():
        widened = replace(levels, variance=variance / _variance(levels.mean / np.sqrt(variance)))
        spread = fit_curve(widened.where(strong), with_gain=False).read_noise
        sigma = sigma if sigma < 1.1 * spread else float(spread)
    return sigma, sigma**2 * _variance(magnitudes.mean(axis=1) / sigma)


def remove_bias(mean: NDArray[Any], sigma: Any) -> Floats:
    """The signal whose magnitudes have this mean."""
    signal, means = _means()
    return np.maximum(mean - sigma * np.interp(mean / sigma, means, means - signal), 0)
