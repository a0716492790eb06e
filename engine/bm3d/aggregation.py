"""The weighted mean of all the estimates of a pixel, under a Kaiser window, a strip at a time."""

from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.matching import PATCH
from engine.jit import inlined
from engine.simd import LANES, Array, Value, add_up, aligned_zeros, unrolled

KAISER = np.kaiser(PATCH, 2.0)

MARGIN = LANES
"""Columns that the totals keep to the left of a strip, as the weights there reach into it."""


class Totals(NamedTuple):
    sums: Array
    """The patches, times their weights and the window."""
    weights: Array
    """Each patch's weight, at its top-left corner alone. The window is applied once, in `write_means`."""
    row: Array
    stride: int


def make_totals(height: int, width: int) -> Totals:
    """For strips whose patches span up to `width` columns."""
    stride = MARGIN + -(-width // LANES) * LANES
    sums, weights = aligned_zeros((2, height, stride))
    return Totals(sums, weights, aligned_zeros((2, stride)), stride)


@inlined
def write_means(totals: Totals, done: int, mean: Array, top: int, left: int) -> None:
    """Write the strip's first `done` columns, and move on past them. `mean` starts at (top, left) of it."""
    first, stop = max(left, 0), min(done, left + mean.shape[1])
    for y in range(len(mean)):
        for x in range(0, MARGIN + stop, LANES):
            _spread_down(totals, (top + y) * totals.stride, x)
        for x in range(MARGIN, MARGIN + stop, LANES):
            _divide(totals, (top + y) * totals.stride, x)
        source, target = totals.row[1, MARGIN + first :], mean[y, first - left :]
        for x in range(stop - first):
            target[x] = source[x]
    for plane in (totals.sums, totals.weights):
        for row in plane:
            rest = row[done:]
            for x in range(len(rest)):
                row[x] = rest[x]
            row[len(rest) :] = 0


@unrolled
def _spread_down(totals: Any, row: int, x: int) -> None:
    totals.row.store(x, _windowed(totals.weights, row + x, totals.stride))


@unrolled
def _divide(totals: Any, row: int, x: int) -> None:
    totals.row.store(totals.stride + x, totals.sums.load(row + x) / _windowed(totals.row, x, 1))


def _windowed(weights: Any, at: int, step: int) -> Value:
    return add_up([weights.load(at + step * -i) * tap for i, tap in enumerate(KAISER)])
