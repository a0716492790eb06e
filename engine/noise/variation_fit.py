"""Find how the noise varies over place and plane, as an additive model of the blocks' log variances."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import RADIUS, Blocks, Indices, weighted_mean
from engine.noise.curve import Floats
from engine.noise.layout import Layout
from engine.noise.readings import Readings, weighted_quantile
from engine.noise.variation import Factors, Variation, between

_KNOTS, _LEVEL_KNOTS, _STACK_KNOTS = 9, 8, 16
_PERIODS = (2, 3, 4)
_MOST_BLOCKS = 4000
_WORTH = [0.65, 0.9]
"""A part fades in over this range of log variance. Under it σ is within 18%, which texture can mimic."""
_BANDS = (RADIUS > 2) & (RADIUS < 5.5), RADIUS > 6.5
_TILTED, _SCATTERED = [0.25, 0.45], [1.3, 1.6]
_PATCHY = [1.35, 1.7]
"""It fades out over this scatter about the fit, in that of pure noise, as texture is patchy.

A part that is very large may scatter more, since it may hold a step.
"""


@dataclass(frozen=True)
class _Term:
    knots: Indices
    shares: Floats
    """Both (few, blocks): the knots that each block lies between, and its share of each."""
    penalty: Floats

    def value(self, solution: Floats) -> Floats:
        return (solution[self.knots] * self.shares).sum(axis=0)


def fit_variation(blocks: Blocks, readings: Readings, layout: Layout) -> Variation:
    """Brightness gets a term too, and a freer one, so that what it can explain is not put down to place."""
    chosen = np.flatnonzero(readings.trust > 0.05)
    if len(chosen) < 100 * blocks.overlap:
        return Variation(layout.shape)
    chosen = chosen[:: -(-len(chosen) // _MOST_BLOCKS)]
    apart = min(np.count_nonzero(readings.trust > 0.05) / len(chosen) / blocks.overlap, 1)
    excess, trust = readings.excess[chosen], readings.trust[chosen]
    planes, rows, columns = layout.centres(blocks)[:, chosen]
    grid = [int(np.clip(length // 24, 2, _KNOTS)) for length in layout.shape[-2:]]
    ranks = np.argsort(np.argsort(blocks.mean[chosen], kind="stable"))
    period = _period(planes, excess, trust, math.prod(layout.shape[:-2]))
    terms = [
        _line(ranks, len(ranks), _LEVEL_KNOTS, 3, 0.1),
        surface := _surface(rows, columns, layout.shape[-2:], grid),
        _line(planes % period, period, period, 0, 0.01),
        *_along_stack(planes, layout.shape[:-2]),
    ]
    solutions, misses, weights = _solve(terms, excess, trust, apart / readings.error**2, readings.error)
    low, middle = weighted_quantile(misses, trust, [0.16, 0.5])
    high = weighted_quantile(misses, trust, [0.75])[0]
    scatter = (middle - low + (high - middle) / 0.675) / 2 / readings.error

    def factors(number: int) -> Factors:
        values = terms[number].value(solutions[number])
        least, low, middle, high, most = weighted_quantile(values, weights, [0, 0.03, 0.5, 0.97, 1])
        smooth = np.interp(scatter / max((high - low) / 2.5, 1), _PATCHY, [1, 0])
        share = smooth * np.interp(high - low, _WORTH, [0, 1])
        if share and terms[number] is surface:
            share *= _is_same_noise(blocks.power[chosen], values, misses, trust)
        # Where no block was flat, the trend is followed only a little further.
        logs = solutions[number].clip(least - 0.3, most + 0.7) - middle
        return tuple(np.exp(share * logs.clip(-12, 12) / 2).round(4).tolist()) if share > 0.3 else ()

    place, cycle, *stack = map(factors, range(1, len(terms)))
    return Variation(
        layout.shape,
        tuple(place[start : start + grid[1]] for start in range(0, len(place), grid[1])),
        tuple(knots or (1.0,) for knots in stack) if any(stack) else (),
        cycle,
    )


def _is_same_noise(power: Floats, level: Floats, misses: Floats, trust: Floats) -> float:
    """1 if the raised places hold more of what the quiet ones do, and 0 if they hold grass, say, beside it.

    More of the same noise has the same spectrum, and scatters no more about the fit.
    """
    middle, fine = (weighted_mean(power, 1.0 * band) + 1e-30 for band in _BANDS)
    tilts, scatters = [], []
    for side in (level >= np.quantile(level, 0.8), level <= np.quantile(level, 0.3)):
        tilts.append(np.average(np.log(middle / fine)[side], weights=trust[side]))
        scatters.append(np.ptp(weighted_quantile(misses[side], trust[side], [0.25, 0.75])) + 1e-9)
    return float(
        np.interp(abs(tilts[0] - tilts[1]), _TILTED, [1, 0])
        * np.interp(scatters[0] / scatters[1], _SCATTERED, [1, 0])
    )


def _period(planes: Indices, excess: Floats, trust: Floats, count: int) -> int:
    """The shortest cycle of planes that explains nearly as much as any, or 1."""
    explained = {1: 0.0}
    for period in (period for period in _PERIODS if count > period):
        weights = np.bincount(planes % period, trust) + 1e-9
        means = np.bincount(planes % period, trust * excess) / weights
        explained[period] = float(np.cov(means, aweights=weights, ddof=0))
    return next(
        period for period, amount in explained.items() if amount >= 0.8 * max(explained.values()) - 0.01
    )


def _along_stack(planes: Indices, lengths: tuple[int, ...]) -> Iterator[_Term]:
    for index, length in zip(np.unravel_index(planes, lengths) if lengths else (), lengths, strict=True):
        knots = min(length, _STACK_KNOTS)
        yield _line(index, length, knots, 10 if knots < length else 1, 0.5)


def _line(index: Indices, length: int, knots: int, stiffness: float, ridge: float) -> _Term:
    before, share = between(index, length, knots)
    pairs = np.array([before, np.minimum(before + 1, knots - 1)])
    return _Term(pairs, np.array([1 - share, share]), stiffness * _bending(knots) + ridge * np.eye(knots))


def _surface(rows: Indices, columns: Indices, shape: tuple[int, ...], grid: list[int]) -> _Term:
    down, across = (
        _line(index, length, knots, 10, 0.15)
        for index, length, knots in zip((rows, columns), shape, grid, strict=True)
    )
    return _Term(
        (down.knots[:, None] * grid[1] + across.knots).reshape(4, -1),
        (down.shares[:, None] * across.shares).reshape(4, -1),
        np.kron(down.penalty, np.eye(grid[1])) + np.kron(np.eye(grid[0]), across.penalty),
    )


def _bending(knots: int) -> Floats:
    second = np.diff(np.eye(knots), 2, axis=0)
    return second.T @ second


def _solve(
    terms: list[_Term], excess: Floats, trust: Floats, precision: float, error: float
) -> tuple[list[Floats], Floats, Floats]:
    """Reweighted least squares: each term's knots, the misses and the weights. Texture only ever adds."""
    from scipy.linalg import block_diag  # slow to import, and not needed when the noise is given

    starts = np.cumsum([0, *(len(term.penalty) for term in terms)])
    knots = np.vstack([term.knots + start for term, start in zip(terms, starts, strict=False)])
    shares, size = np.vstack([term.shares for term in terms]), starts[-1]
    first, second = np.triu_indices(len(knots))
    cells = (knots[first] * size + knots[second]).ravel()
    products = shares[first] * shares[second] * np.where(first == second, 0.5, 1)[:, None]
    penalty, weights = block_diag(*(term.penalty for term in terms)), trust
    excess = excess - weighted_quantile(excess, trust, [0.5])
    for _ in range(4):
        half = np.bincount(cells, (products * weights).ravel(), size * size).reshape(size, size)
        moments = np.bincount(knots.ravel(), (shares * (weights * excess)).ravel(), size)
        solution = np.linalg.solve(half + half.T + penalty / precision, moments)
        misses = excess - (solution[knots] * shares).sum(axis=0)
        weights = trust / (1 + (misses / np.where(misses > 0, 1.5 * error, 3 * error)) ** 2)
    return np.split(solution, starts[1:-1]), misses, weights
