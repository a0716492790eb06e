"""The straight line through the measured variances, in spite of texture and clipping."""

import numpy as np

from engine.noise.curve import Curve, Floats
from engine.noise.levels import Levels

_CLIPPING = [0, 0.159, 0.309, 0.5, 0.691, 0.841, 0.977], [1, 0.751, 0.553, 0.341, 0.171, 0.068, 0.006]
"""The share of Gaussian noise that is clipped on one side, and the share of its variance that is left."""
_SLOPE_COST = 3
"""What a slope must save to be believed. Costs are roughly log-likelihoods."""


def fit_curve(levels: Levels, with_gain: bool) -> Curve:
    """The noise before any clipping."""
    return _best_fit(levels, with_gain)[1]


def line_cost(levels: Levels, with_gain: bool) -> float:
    """How badly the best line fits."""
    return float(_best_fit(levels, with_gain)[0])


def _best_fit(levels: Levels, with_gain: bool) -> tuple[float, Curve]:
    """Pixels at the lowest value were either clipped or caught no photon. The better fit decides."""
    fits = []
    for clipped in (levels.saturated, levels.saturated + levels.floored)[: 1 + levels.floored.any()]:
        kept = np.interp(clipped, *_CLIPPING)
        doubt = np.hypot(0.2 * (1 - kept), np.minimum(0.2 * levels.texture, 0.5))
        fits.append(_fit_line(levels, levels.variance / kept, np.hypot(levels.error, doubt), with_gain))
    return min(fits, key=lambda fit: fit[0])


def _fit_line(levels: Levels, variance: Floats, error: Floats, with_gain: bool) -> tuple[float, Curve]:
    """Try the line through each pair of points and the level one through each point, then refine the best."""
    mean = levels.mean
    first, second = np.nonzero((mean[:, None] < mean) & with_gain)
    slopes = np.append(
        (variance[second] - variance[first]) / (mean[second] - mean[first]), np.zeros(len(mean))
    )
    through = np.append(first, np.arange(len(mean)))
    lines = variance[through, None] + slopes[:, None] * (mean - mean[through, None])
    ratios = np.log(variance / np.maximum(lines, 1e-3 * variance.min()))
    misses = ratios / error
    # Texture can only raise a point, so one above the line costs little, and one far below it refutes it.
    above, below = np.log1p(np.minimum(misses**2, 36) / 4), 2 * np.log1p(misses**2 / 4) + 2 * ratios**2
    costs = (np.where(misses > 0, above, below) + np.log(error) / 2).sum(axis=1)
    # Noise seldom falls with the signal, but dark tissue on a bright slide looks as if it did.
    falling = 2 * _SLOPE_COST + 3 * np.minimum(levels.texture, 1).sum()
    costs += np.select([lines.min(axis=1) <= 0, slopes > 0, slopes < 0], [np.inf, _SLOPE_COST, falling])
    best = np.argmin(costs)

    precision = ((1 + misses[best] ** 2 / 9) * error * np.maximum(lines[best], variance / 2)) ** -2
    centre, height = np.average(mean, weights=precision), np.average(variance, weights=precision)
    moment = (precision * (mean - centre) * (variance - height)).sum()
    if slopes[best] * moment <= 0:
        return costs[best], Curve(np.sqrt(height))
    gain = moment / (precision * (mean - centre) ** 2).sum()
    quietest = levels.ends.min() if gain > 0 else levels.ends.max()
    floor = max(height + gain * (quietest - centre), variance.min() / 4)
    return costs[best], Curve(np.sqrt(floor), gain, centre + (floor - height) / gain)
