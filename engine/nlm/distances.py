"""The distance between each patch and the one at a given offset: a sum of squared differences.

A patch's shape is a named tuple whose methods are unrolled into the kernel that is given it. `start` does the
work that a band of rows has in common, and `distance` finishes it for one vector at the i-th offset.
Its `sizes` are the side of a patch and the number of channels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, vectors
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.nlm.weights import Law
from engine.simd import LANES, Array, Value, add_up, in_step, unrolled

ROWS_IN_STEP = 4


class Square(NamedTuple):
    """All pixels count alike."""

    def start(self, block: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
        sum_down(block, lambda at: squared_difference(block, at, shift, channels), y, x, patch)

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        patch, _ = sizes
        return sum_across(block, row, x, patch)


class Tapered(NamedTuple):
    """A square under a separable kernel, whose middle pixel may count for less."""

    taps: Array
    middle_change: float

    def start(self, block: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
        sum_down(block, lambda at: squared_difference(block, at, shift, channels), y, x, patch, self.taps)

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        patch, channels = sizes
        middle = squared_difference(block, (y + row) * block.stride + x, shift, channels)
        return sum_across(block, row, x, patch, self.taps) + middle * self.middle_change

    @staticmethod
    def points(patch: int) -> list[tuple[int, int]]:
        """The pixels of a patch, from its middle."""
        span = range(-(patch // 2), patch // 2 + 1)
        return [(y, x) for y in span for x in span]


class Masked(NamedTuple):
    """Any kernel within a square, summed pixel by pixel. It also tallies what its estimate's risk needs."""

    kernel: Array
    squares: Array
    """The squared differences of a band and the rows around it, after a vector of slack."""
    leverage: float
    unshared: Array
    """For each offset: the variance of the noise, less what two pixels have in common."""

    def start(self, block: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
        squares: Any = self.squares
        for row in range(ROWS + patch - 1):
            square = squared_difference(block, (y + row - patch // 2) * block.stride + x, shift, channels)
            squares.store(block.stride * row + x + LANES, square)

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        squares: Any = self.squares
        patch, _ = sizes
        middle = block.stride * (row + patch // 2) + x + LANES
        terms = [squares.load(middle + block.stride * dy + dx) for dy, dx in Tapered.points(patch)]
        return add_up([term * self.kernel[n] for n, term in enumerate(terms)])

    def tally(self, block: Any, i: int, at: int, pulls: Sequence[tuple[int, Value]], channels: int) -> None:
        """Into the change of one more channel, which is then delivered as a weighted mean like the others."""
        terms = [
            weight * (squared_difference(block, at, shift, channels) * self.leverage - self.unshared[i])
            for shift, weight in pulls
        ]
        last = at + block.plane_size * channels
        block.change.store(last, block.change.load(last) + add_up(terms))


def squared_difference(block: Any, at: int, shift: int, channels: int) -> Value:
    starts = [at + block.plane_size * channel for channel in range(channels)]
    return add_up([d * d for d in (block.pixels.load(i) - block.pixels.load(i + shift) for i in starts)])


@inlined
def weigh(
    block: Block,
    shape: Any,
    law: Law,
    i: int,
    shift: int,
    box: Box,
    into: Array,
    patch: int,
    channels: int,
    rows: int = ROWS_IN_STEP,
) -> None:
    """Fill a plane with the weights at the i-th offset, `shift`, of the patches centred in the box.

    So many `rows` are finished in step.
    """
    for y in range(box.top, box.bottom, ROWS):
        for x in vectors(box, patch // 2):
            _start(block, shape, y, x, shift, patch, channels)
        for row in range(0, min(ROWS, box.bottom - y), rows):
            for x in vectors(box, 0):
                _finish(block, shape, law, i, y, row, x, shift, into, patch, channels, rows)


@unrolled
def _start(block: Any, shape: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
    shape.start(block, y, x, shift, patch, channels)


@unrolled
def _finish(
    block: Any, shape: Any, law: Any, i: int, y: int, row: int, x: int, shift: int, into: Any, *sizes: int
) -> None:
    patch, channels, rows = sizes
    distances = [shape.distance(block, i, y, row + n, x, shift, patch, channels) for n in range(rows)]
    for n, weights in enumerate(in_step(lambda distance: law.weight(distance, i), distances)):
        into.store((y + row + n) * block.stride + x, weights)
