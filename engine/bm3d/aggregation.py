"""The weighted mean of all the estimates of a pixel, under a Kaiser window.

A strip is finished row by row, so only the eight rows that a patch spans are ever open.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.groups import LARGEST_RADIUS, PATCH, Window
from engine.jit import inlined, unsigned
from engine.simd import LANES, Array, Buffer, Value, add_up, aligned_zeros, unrolled, whole_vectors

KAISER = np.kaiser(PATCH, 2.0)
_STRIP = 128
_MARGIN = LANES  # of zeros, which the window reads to the left of the first weights


def strip_width(window: Window) -> int:
    """The references that start within so many columns are filtered together, in all planes."""
    return _STRIP if window.depth == 1 else _STRIP // 2


def _shared_columns(radius: int) -> int:
    """The most that the patches of two strips have in common, in whole vectors."""
    return whole_vectors(2 * radius + PATCH - 1)


_WIDTH = _MARGIN + _STRIP + 2 * _shared_columns(LARGEST_RADIUS)
_OPEN = PATCH * _WIDTH


class Totals(NamedTuple):
    sums: Array
    """Each plane's open rows: the patches, times their weights and the window."""
    weights: Array
    """The same for the weights, but each still lies in its patch's first column alone."""
    divisors: Array
    """The first row of weights, spread along the row."""
    carry: Array
    """(plane, row, sums or divisors, column): what the strip before left in the columns that it shares."""


def make_totals(depth: int, height: int, radius: int) -> Totals:
    sums, weights = aligned_zeros((2, depth, PATCH, _WIDTH))
    carry = aligned_zeros((depth, height, 2, _shared_columns(radius)))
    return Totals(sums, weights, aligned_zeros((_WIDTH,)), carry)


@inlined
def start_strip(totals: Totals) -> None:
    totals.sums[:] = 0
    totals.weights[:] = 0
    totals.divisors[:] = 0


def add_rows(totals: Any, z: int, x: int, rows: Sequence[Value], weights: Value) -> None:
    """Move eight columns of the open rows up by one, and add the patches that start in the new first row."""
    _move_up_and_add(totals.sums, z * _OPEN + x, rows)
    _move_up_and_add(totals.weights, z * _OPEN + x + _MARGIN, [weights] * PATCH)


def _move_up_and_add(open_rows: Buffer, x: int, rows: Sequence[Value]) -> None:
    below = [open_rows.load(x + y * _WIDTH, PATCH) for y in range(1, PATCH)]
    for y, (row, tap) in enumerate(zip(rows, KAISER, strict=True)):
        open_rows.store(x + y * _WIDTH, below[y] + row * tap if y < len(below) else row * tap)


@inlined
def finish_row(totals: Totals, span: int, done: int, mean: Array, z: int, y: int, left: int) -> None:
    """Write the first `done` of the row's `span` columns to `mean`, where the strip starts at `left`."""
    for x in range(0, span, LANES):
        _spread(totals, z, x)
    _, height, _, shared = totals.carry.shape
    carried = 2 * (z * height + y) * shared
    for x in range(0, shared, LANES):
        _take_over(totals, z, x, carried + x, shared)
    for x in range(0, shared, LANES):
        _hand_on(totals, z, done + x, carried + x, shared)
    for x in range(max(-left, 0), min(done, mean.shape[1] - left)):
        mean[y, unsigned(left + x)] = totals.sums[z, 0, unsigned(x)] / totals.divisors[unsigned(x)]


@unrolled
def _spread(totals: Any, z: int, x: int) -> None:
    terms = [totals.weights.load(z * _OPEN + x + (_MARGIN - i)) * tap for i, tap in enumerate(KAISER)]
    totals.divisors.store(x, add_up(terms))


@unrolled
def _take_over(totals: Any, z: int, x: int, at: int, apart: int) -> None:
    for row, column, place in ((totals.sums, z * _OPEN + x, at), (totals.divisors, x, at + apart)):
        row.store(column, row.load(column) + totals.carry.load(place))


@unrolled
def _hand_on(totals: Any, z: int, x: int, at: int, apart: int) -> None:
    for row, column, place in ((totals.sums, z * _OPEN + x, at), (totals.divisors, x, at + apart)):
        totals.carry.store(place, row.load(column))
