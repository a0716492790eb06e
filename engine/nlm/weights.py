"""The weight between each patch and the one at a given offset: exp(−max(d² − 2σ², 0) / h²)."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, vectors
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.simd import Array, Value, add_up, unrolled
from engine.stage import Covariance, window_of


class Offsets(NamedTuple):
    """One of each opposite pair, as the weight from a to b is that from b to a."""

    dy: Array
    dx: Array
    bias: Array
    slope: float
    """A weight is 2 ^ min(bias + slope · the sum of squared differences, 0)."""


def make_offsets(radius: int, patch: int, h: float, covariance: Covariance) -> Offsets:
    window = product(range(radius + 1), range(-radius, radius + 1))
    dy, dx = np.array([offset for offset in window if offset > (0, 0)]).T.copy()
    shared = window_of(covariance.sum(axis=0), radius)
    variance = shared[radius, radius]
    # Two patches of pure noise differ by 2σ², less what the noise has in common at their offset.
    expected = 2 * (variance - shared[radius + dy, radius + dx])
    rate = math.log2(math.e) / (h**2 * variance)
    return Offsets(dy, dx, (rate * expected).astype(np.float32), -rate / patch**2)


@inlined
def weigh(block: Block, offsets: Offsets, i: int, box: Box, patch: int, channels: int) -> None:
    """Fill `block.weights` for the i-th offset, for the patches centred in the box."""
    shift = offsets.dy[i] * block.stride + offsets.dx[i]
    for y in range(box.top, box.bottom, ROWS):
        for x in vectors(box, patch // 2):
            _sum_squares(block, y, x, shift, patch, channels)
        for row in range(min(ROWS, box.bottom - y)):
            for x in vectors(box, 0):
                _weigh(block, y, row, x, offsets.bias[i], offsets.slope, patch)


@unrolled
def _sum_squares(block: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
    def square(at: int) -> Value:
        starts = [at + block.plane_size * channel for channel in range(channels)]
        return add_up([d * d for d in (block.pixels.load(i) - block.pixels.load(i + shift) for i in starts)])

    sum_down(block, square, y, x, patch)


@unrolled
def _weigh(block: Any, y: int, row: int, x: int, bias: Value, slope: Value, patch: int) -> None:
    exponent = sum_across(block, row, x, patch) * slope + bias
    block.weights.store((y + row) * block.stride + x, exp2(exponent.minimum(0)))


def exp2(x: Value) -> Value:
    """2ˣ for x ≤ 0, to 6 parts in 100,000. It stops at 2⁻⁸⁰, as denormal products are slow."""
    x = x.maximum(-80)
    shifted = x + 1.5 * 2**23  # rounds x to an integer, which is then the low bits
    fraction = x - (shifted - 1.5 * 2**23)
    series = x.full(math.log(2) ** 4 / 24)
    for power in (3, 2, 1, 0):
        series = series * fraction + math.log(2) ** power / math.factorial(power)
    return (series.reinterpret() + (shifted.reinterpret() << 23)).reinterpret()
