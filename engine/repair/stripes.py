"""An offset and a gain for each row. For columns, turn the plane.

Between two rows the scene changes here and there, and a stripe changes all along. So each pair gives a step,
fitted where the scene is quiet. Stripes are the part of the steps that soon returns to zero.
How strong each is comes from the steps too, so a plane without stripes is left as it is.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

_RUN = 8
"""Neighbouring pixels share the scene, so runs of them count as one measurement."""
_SLOPE_ROWS = 8
_FITTED_ROWS = 4096
_EVIDENCE = 10.0
"""The gain in log-likelihood below which no stripes are believed."""


def measure_steps(rows: Floats) -> Floats:
    """(pairs, 5): the weighted sums of 1, level, level², step and step · level, for a line through them."""
    rows = np.pad(rows.astype(float), [(0, 0), (0, -rows.shape[1] % _RUN)], constant_values=np.nan)
    runs = rows.reshape(len(rows), -1, _RUN)
    with np.errstate(all="ignore"):
        steps = np.diff(runs, axis=0)
        step, level, spread = steps.mean(axis=2), (runs[1:] + runs[:-1]).mean(axis=2) / 2, steps.var(axis=2)
        usable = np.isfinite(spread + level**2) & (spread > 0)
        step, level, spread = (np.where(usable, values, 0) for values in (step, level, spread))
        usual = np.ma.median(np.ma.array(spread, mask=~usable), axis=1).filled(1)[:, None]
        variance = (np.maximum(spread, usual / 2) + usual) / 2 / _RUN
        fitted = np.ma.median(np.ma.array(step, mask=~usable), axis=1).filled(0)[:, None]
        for width in (16, 8, 4, 4):
            weights = usable / (variance + (step - fitted) ** 2 / width)
            terms = (1, level, level**2, step, step * level)
            sums = np.stack([(weights * term).sum(axis=1) for term in terms], axis=1)
            total, first, second, mean, cross = (column[:, None] for column in sums.T)
            centre, mean = first / total, mean / total
            slope = (cross - first * mean) / (second - first * centre + 1e-4 * second + 100)
            fitted = np.nan_to_num(mean + slope * (level - centre))
    return np.nan_to_num(sums, posinf=0, neginf=0)


def fit_stripes(steps: Floats) -> tuple[Floats, Floats]:
    """From `measure_steps`, each row's offset and gain: stored = offset + (1 + gain) · true."""
    from scipy.optimize import minimize  # slow to import

    nothing = np.zeros(len(steps) + 1)
    if (steps[:, 0] > 0).sum() < 8:
        return nothing, nothing
    # In these units, a step's error is about 1, and so is a level.
    error, level = (
        np.median(steps[steps[:, 0] > 0, 0]) ** -0.5,
        np.sqrt(steps[:, 2].sum() / steps[:, 0].sum()),
    )
    level = level or 1.0
    steps = steps * [error**2, (error**2) / level, (error / level) ** 2, error, error / level]
    steps = _without_slope(steps)
    start = max(0, len(steps) - _FITTED_ROWS) // 2
    some, scene = steps[start : start + _FITTED_ROWS], np.ones(len(steps))

    def cost(logs: Any) -> float:
        variances = np.exp(np.clip(logs, -12, 25))
        return _solve(some, variances[:2], variances[2] * scene[start : start + _FITTED_ROWS])[0]

    best = np.array([2.0, 2.0, 0.0])
    for _ in range(3):
        options = {
            "initial_simplex": best + np.vstack([np.zeros(3), 2 * np.eye(3)]),
            "xatol": 0.3,
            "fatol": 0.3,
        }
        best = np.clip(minimize(cost, best, method="Nelder-Mead", options=options).x, -12, 25)
        _, stripes, left = _solve(steps, np.exp(best[:2]), np.exp(best[2]) * scene)
        # An edge that runs all along a row is one large step of the scene, not the start of a stripe.
        scene = (2 + left**2 / np.exp(best[2])) / 3
    without = min(cost([-12, -12, best[2] + more]) for more in range(0, 12))
    if without - cost(best) < _EVIDENCE:
        return nothing, nothing
    return stripes[0::2] * error, stripes[1::2] * error / level


def _without_slope(steps: Floats) -> Floats:
    """Steps that go on for many rows are the scene's. Left in, they would hide those that are undone."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    total, first, _, mean, _ = steps.T
    step = mean / np.maximum(total, 1e-30)
    usual = median_filter(step, 8 * _SLOPE_ROWS + 1)
    limit = 5 * np.median(abs(step - usual)[total > 0])
    slope = gaussian_filter1d(np.clip(step, usual - limit, usual + limit), _SLOPE_ROWS)
    return steps - np.stack([0 * total] * 3 + [slope * total, slope * first], axis=1)


def _solve(steps: Floats, stripes: Floats, scene: Floats) -> tuple[float, Floats, Floats]:
    """Given the variances of offsets and gains, and of the scene's part in each step.

    Returns minus the log-likelihood, each row's offset and gain in turn, and the scene's part.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    total, first, second, mean, cross = steps.T
    # The scene's part is an offset, and is integrated out.
    share = scene / (1 + scene * total)
    a, b, c = total - share * total**2, first - share * total * first, second - share * first**2
    pulls = np.stack([mean - share * total * mean, cross - share * first * mean], axis=1)

    def on_both_rows(values: Floats) -> Floats:
        return np.append(values, 0) + np.append(0, values)

    bands = np.zeros((4, 2 * len(steps) + 2))
    bands[0, 0::2], bands[0, 1::2] = on_both_rows(a) + 1 / stripes[0], on_both_rows(c) + 1 / stripes[1]
    bands[1, 0::2], bands[1, 1:-2:2] = on_both_rows(b), -b
    bands[2, 0:-2:2], bands[2, 1:-2:2], bands[3, 0:-2:2] = -a, -c, -b
    bands[0] *= 1 + 1e-12
    pull = -np.diff(pulls, axis=0, prepend=0, append=0).ravel()
    factor = cholesky_banded(bands, lower=True, check_finite=False)
    found = cho_solve_banded((factor, True), pull, check_finite=False)
    determinants = (
        2 * np.log(factor[0]).sum() + len(pull) / 2 * np.log(stripes).sum() + np.log1p(scene * total).sum()
    )
    cost = (determinants - (pull * found).sum() - (share * mean**2).sum()) / 2
    left = share * (mean - total * np.diff(found[0::2]) - first * np.diff(found[1::2]))
    return float(cost), found, left


def stripe_evidence(rows: Floats) -> float:
    """A quick sign of stripes: up to 0.7 for them, and near 0 or less for a scene.

    Both ends of a row must differ alike from the row two before it, as the colours of a mosaic alternate. A
    stripe's step is undone two rows on, and a scene's tends to go on. Only signs count, lest one line decide.
    """
    third = rows.shape[1] // 3
    with np.errstate(all="ignore"):
        steps = rows[2:] - rows[:-2]
        left, right = (np.median(end, axis=1) for end in (steps[:, :third], steps[:, -third:]))
        seen = np.isfinite(left + right)
        if seen.sum() < 64:
            return 0.0
        left, right = (np.nan_to_num(np.sign(end - np.median(end[seen]))) for end in (left, right))
    alike, undone = (left * right).mean(), -(left[2:] * right[:-2] + left[:-2] * right[2:]).mean() / 2
    return float(min(alike, 2 * undone))
