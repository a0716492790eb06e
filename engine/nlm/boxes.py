"""Sums over a patch, as a pass down the columns and a pass along the rows.

Every pixel's sum is the same tree of additions. A running sum would be cheaper, but its rounding would depend
on where the tile starts.
"""

from collections.abc import Sequence

from engine.simd import Buffer, Value, add_up

ROWS = 8
"""Rows summed at once, so that they share their loads and partial sums."""


def sums_down(rows: Sequence[Value], patch: int) -> list[Value]:
    """The sum of each `patch` consecutive rows. LLVM merges the subtrees that neighbours have in common."""

    def tree(first: int, count: int) -> Value:
        head = 1 << (count - 1).bit_length() >> 1
        return tree(first, head) + tree(first + head, count - head) if head else rows[first]

    return [tree(first, patch) for first in range(len(rows) - patch + 1)]


def sum_across(buffer: Buffer, at: int, patch: int) -> Value:
    """The sum of the `patch` values centred on each of a vector's."""
    return add_up([buffer.load(at + dx - patch // 2) for dx in range(patch)])
