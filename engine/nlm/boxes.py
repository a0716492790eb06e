"""Plain or weighted sums over a square: a pass down the columns into a band of rows, and a pass along them.

Every pixel's sum is the same tree of additions. A running sum would be cheaper, but its rounding would depend
on where the tile starts.
"""

from collections.abc import Callable
from typing import Any

from engine.simd import LANES, Value, add_up

ROWS = 8
"""Rows summed at once, so that they share their loads and partial sums."""


def sum_down(
    block: Any, term: Callable[[Any], Value], y: Any, x: Any, side: int, taps: Any = None, band: int = 0
) -> None:
    """Fill a vector's width of a band with sums of `term(flat position)`, for the rows from y on."""
    terms = [term((y + row - side // 2) * block.stride + x) for row in range(ROWS + side - 1)]

    def tree(first: int, count: int) -> Value:
        # Split at powers of two, as neighbouring rows then have subtrees in common, which LLVM merges.
        head = 1 << (count - 1).bit_length() >> 1
        return tree(first, head) + tree(first + head, count - head) if head else terms[first]

    for row in range(ROWS):
        total = _weighted(terms[row : row + side], taps) if taps else tree(row, side)
        block.band.store(block.stride * (band * ROWS + row) + x + LANES, total)


def sum_across(block: Any, row: Any, x: Any, side: int, taps: Any = None) -> Value:
    """The finished sums for a vector in a row of the band."""
    columns = [block.band.load(row * block.stride + x + (LANES + dx - side // 2)) for dx in range(side)]
    return _weighted(columns, taps) if taps else add_up(columns)


def _weighted(terms: list[Value], taps: Any) -> Value:
    return add_up([term * taps[k] for k, term in enumerate(terms)])
