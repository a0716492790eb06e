"""Aggregation in one sweep: a pixel pools the weights of all the patches whose middle covers it."""

from typing import Any

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, vectors, widened, with_those_before
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.nlm.weights import Offsets, weigh
from engine.simd import unrolled


@inlined
def pool(
    block: Block, offsets: Offsets, core: Box, own: float, patch: int, middle: int, channels: int
) -> None:
    block.totals[:] = own * middle**2
    for i in range(len(offsets.dy)):
        box = with_those_before(core, offsets.dy[i], offsets.dx[i])
        weigh(block, offsets, i, widened(box, middle // 2), patch, channels)
        shift = offsets.dy[i] * block.stride + offsets.dx[i]
        for y in range(box.top, box.bottom, ROWS):
            for x in vectors(box, middle // 2):
                _sum_weights(block, y, x, middle)
            for row in range(min(ROWS, box.bottom - y)):
                for x in vectors(box, 0):
                    _pool(block, y, row, x, middle)
                if y + row >= core.top:
                    for x in vectors(core, 0):
                        _pull(block, (y + row) * block.stride + x, shift, channels)


@unrolled
def _sum_weights(block: Any, y: int, x: int, middle: int) -> None:
    sum_down(block, block.weights.load, y, x, middle)


@unrolled
def _pool(block: Any, y: int, row: int, x: int, middle: int) -> None:
    block.spare.store((y + row) * block.stride + x, sum_across(block, row, x, middle))


@unrolled
def _pull(block: Any, at: int, shift: int, channels: int) -> None:
    """Move each pixel towards the two that lie `shift` ahead and behind."""
    ahead, behind = block.spare.load(at), block.spare.load(at - shift)
    block.totals.store(at, block.totals.load(at) + (ahead + behind))
    for channel in range(channels):
        i = at + block.plane_size * channel
        here, after, before = (block.pixels.load(j) for j in (i, i + shift, i - shift))
        block.change.store(i, block.change.load(i) + ahead * (after - here) + behind * (before - here))
