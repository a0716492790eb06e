"""The weighted mean of all the estimates of a pixel, under a Kaiser window.

A strip is finished row by row, so only the eight rows that a patch spans are ever open.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.groups import LARGEST_RADIUS, PATCH
from engine.jit import inlined, unsigned
from engine.simd import LANES, Array, Buffer, Value, add_up, aligned_zeros, unrolled, whole_vectors

KAISER = np.kaiser(PATCH, 2.0)
STRIP = 128
"""The references that start within so many columns are filtered together."""

_MARGIN = LANES  # of zeros, which the window reads to the left of the first weights


def _shared_columns(radius: int) -> int:
    """The most that the patches of two strips have in common, in whole vectors."""
    return whole_vectors(2 * radius + PATCH - 1)


_WIDTH = _MARGIN + STRIP + 2 * _shared_columns(LARGEST_RADIUS)


class Totals(NamedTuple):
    sums: Array
    """The open rows: the patches, times their weights and the window."""
    weights: Array
    """The same for the weights, but each still lies in its patch's first column alone."""
    divisors: Array
    """The first row of weights, spread along the row."""
    carry: Array
    """(row, sums or divisors, column): what the strip before left in the columns that this one shares."""


def make_totals(height: int, radius: int) -> Totals:
    sums, weights = aligned_zeros((2, PATCH, _WIDTH))
    return Totals(
        sums, weights, aligned_zeros((_WIDTH,)), aligned_zeros((height, 2, _shared_columns(radius)))
    )


@inlined
def start_strip(totals: Totals) -> None:
    totals.sums[:] = 0
    totals.weights[:] = 0
    totals.divisors[:] = 0


def add_rows(totals: Any, x: int, rows: Sequence[Value], weights: Value) -> None:
    """Move eight columns of the open rows up by one, and add the patches that start in the new first row."""
    _move_up_and_add(totals.sums, x, rows)
    _move_up_and_add(totals.weights, x + _MARGIN, [weights] * PATCH)


def _move_up_and_add(open_rows: Buffer, x: int, rows: Sequence[Value]) -> None:
    below = [open_rows.load(x + y * _WIDTH, PATCH) for y in range(1, PATCH)]
    for y, (row, tap) in enumerate(zip(rows, KAISER, strict=True)):
        open_rows.store(x + y * _WIDTH, below[y] + row * tap if y < len(below) else row * tap)


@inlined
def finish_row(totals: Totals, span: int, done: int, mean: Array, y: int, left: int) -> None:
    """Write the first `done` of the row's `span` columns to `mean`, in which the strip starts at `left`."""
    for x in range(0, span, LANES):
        _spread(totals, x)
    shared = totals.carry.shape[2]
    for x in range(0, shared, LANES):
        _take_over(totals, x, 2 * y * shared + x, shared)
    for x in range(0, shared, LANES):
        _hand_on(totals, done + x, 2 * y * shared + x, shared)
    for x in range(max(-left, 0), min(done, mean.shape[1] - left)):
        mean[y, unsigned(left + x)] = totals.sums[0, unsigned(x)] / totals.divisors[unsigned(x)]


@unrolled
def _spread(totals: Any, x: int) -> None:
    terms = [totals.weights.load(x + (_MARGIN - i)) * tap for i, tap in enumerate(KAISER)]
    totals.divisors.store(x, add_up(terms))


@unrolled
def _take_over(totals: Any, x: int, at: int, apart: int) -> None:
    for row, place in ((totals.sums, at), (totals.divisors, at + apart)):
        row.store(x, row.load(x) + totals.carry.load(place))


@unrolled
def _hand_on(totals: Any, x: int, at: int, apart: int) -> None:
    for row, place in ((totals.sums, at), (totals.divisors, at + apart)):
        totals.carry.store(place, row.load(x))
