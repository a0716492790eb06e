"""Aggregation in one sweep: a pixel pools the weights of all the patches whose middle covers it."""

from typing import Any

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, pull, vectors, widened, with_those_before
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.nlm.distances import Square, weigh
from engine.nlm.offsets import Offsets
from engine.nlm.weights import Law
from engine.simd import unrolled


@inlined
def pool(
    block: Block, offsets: Offsets, law: Law, core: Box, own: float, patch: int, middle: int, channels: int
) -> None:
    block.totals[:] = own * middle**2
    for i in range(len(offsets.dy)):
        box = with_those_before(core, offsets.dy[i], offsets.dx[i])
        shift = offsets.dy[i] * block.stride + offsets.dx[i]
        weigh(block, Square(), law, i, shift, widened(box, middle // 2), block.weights, patch, channels)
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
    pull(block, at, shift, block.spare.load(at), block.spare.load(at - shift), channels)
