"""The weight between each patch and the one at a given offset: exp(−max(d² − 2σ², 0) / h²)."""

import math
from typing import Any, NamedTuple

from engine.jit import inlined
from engine.nlm.boxes import ROWS, sum_across, sums_down
from engine.simd import LANES, Array, Value, add_up, unrolled


class Block(NamedTuple):
    """A part of a tile, small enough to stay in cache. All its planes have one shape, and are used flat."""

    pixels: Array
    """(channel, y, x)."""
    plane_size: int
    stride: int
    band: Array
    """The column sums of `ROWS` rows, after a vector of slack."""
    weights: Array


class Offsets(NamedTuple):
    """One of each opposite pair, as the weight from a to b is that from b to a."""

    dy: Array
    dx: Array
    bias: Array
    slope: float
    """A weight is 2 ^ min(bias + slope · the sum of squared differences, 0)."""


@inlined
def weigh(
    block: Block,
    offsets: Offsets,
    i: int,
    top: int,
    bottom: int,
    left: int,
    right: int,
    patch: int,
    channels: int,
) -> None:
    """Fill `block.weights` for the patches centred in a box, and for those the i-th offset before them."""
    dy, dx, stride = offsets.dy[i], offsets.dx[i], block.stride
    left, right = left - max(dx, 0), right - min(dx, 0)
    for y in range(top - dy, bottom, ROWS):
        for x in range((left - patch // 2) & -LANES, right + patch // 2, LANES):
            _sum_squares(block, y * stride + x, dy * stride + dx, x, patch, channels)
        for row in range(min(ROWS, bottom - y)):
            for x in range(left & -LANES, right, LANES):
                _weigh(block, row * stride + x, y * stride, offsets.bias[i], offsets.slope, patch)


@unrolled
def _sum_squares(block: Any, at: int, shift: int, x: int, patch: int, channels: int) -> None:
    def square(at: int) -> Value:
        starts = [at + block.plane_size * channel for channel in range(channels)]
        return add_up([d * d for d in (block.pixels.load(i) - block.pixels.load(i + shift) for i in starts)])

    squares = [square(at + block.stride * (row - patch // 2)) for row in range(ROWS + patch - 1)]
    for row, total in enumerate(sums_down(squares, patch)):
        block.band.store(LANES + block.stride * row + x, total)


@unrolled
def _weigh(block: Any, at: int, first: int, bias: Value, slope: Value, patch: int) -> None:
    exponent = sum_across(block.band, LANES + at, patch) * slope + bias
    block.weights.store(first + at, exp2(exponent.minimum(0)))


def exp2(x: Value) -> Value:
    """2ˣ for x ≤ 0, to 6 parts in 100,000. It stops at 2⁻⁸⁰, as denormal products are slow."""
    x = x.maximum(-80)
    shifted = x + 1.5 * 2**23  # rounds x to an integer, which is then the low bits
    fraction = (x - (shifted - 1.5 * 2**23)) * math.log(2)
    series = (((fraction * (1 / 24) + 1 / 6) * fraction + 1 / 2) * fraction + 1) * fraction + 1
    return (series.reinterpret() + (shifted.reinterpret() << 23)).reinterpret()
