"""Aggregation in one sweep: a pixel pools the weights of all the patches whose middle covers it.

With patches of 5×5 it scores within 0.03 dB of averaging whole estimates, in half the time.
"""

from typing import Any

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, pull, shift_of, vectors, widened, with_those_before
from engine.nlm.boxes import ROWS
from engine.nlm.distances import Square, weigh
from engine.nlm.offsets import Offsets
from engine.nlm.weights import Law
from engine.simd import add_up, unrolled


@inlined
def pool(
    block: Block, offsets: Offsets, law: Law, core: Box, own: float, patch: int, middle: int, channels: int
) -> None:
    block.totals[:] = own * middle**2
    # Two offsets share each pass over the totals, which is a tenth faster than one. There is an even number.
    for first in range(0, len(offsets.dy), 2):
        for i in range(first, first + 2):
            box = with_those_before(core, offsets.dy[i], offsets.dx[i])
            shift, weighed = shift_of(block, offsets, i), widened(box, middle // 2)
            weigh(block, Square(), law, i, shift, weighed, block.weights, patch, channels)
            pool_weights(block, box, i - first, middle)
        one, other = shift_of(block, offsets, first), shift_of(block, offsets, first + 1)
        for y in range(core.top, core.bottom):
            for x in vectors(core, 0):
                _pull(block, y * block.stride + x, one, other, channels)


@inlined
def pool_weights(block: Block, box: Box, plane: int, middle: int) -> None:
    for y in range(box.top, box.bottom, ROWS):
        for x in vectors(box, 0):
            _pool(block, y * block.stride + x, plane, middle)


@unrolled
def _pool(block: Any, at: int, plane: int, middle: int) -> None:
    """Sum the weights around each pixel of `ROWS` vectors, into one of the spare planes."""
    reach = middle // 2
    starts = [at + block.stride * y for y in range(-reach, ROWS + reach)]
    rows = [add_up([block.weights.load(start + x) for x in range(-reach, reach + 1)]) for start in starts]
    for y in range(ROWS):
        block.spare.store(starts[reach + y] + plane * block.plane_size, add_up(rows[y : y + middle]))


@unrolled
def _pull(block: Any, at: int, one: int, other: int, channels: int) -> None:
    pulls = []
    for pooled, shift in ((at, one), (at + block.plane_size, other)):
        pulls += [(shift, block.spare.load(pooled)), (shift * -1, block.spare.load(pooled - shift))]
    pull(block, at, pulls, channels)
