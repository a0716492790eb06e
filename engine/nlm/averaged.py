"""Aggregation as in Buades, Coll and Morel (2011): each patch is estimated whole, and a pixel averages them.

One sweep over the offsets totals each patch's weights. A second applies them, divided by that total. It works
them out again, as all of them would not stay in cache.
"""

from typing import Any

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, shift_of, vectors, widened, with_those_before
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.nlm.distances import Square, weigh
from engine.nlm.offsets import Offsets
from engine.nlm.weights import Law
from engine.simd import LANES, unrolled


@inlined
def average(
    block: Block, offsets: Offsets, law: Law, core: Box, own: float, patch: int, channels: int
) -> None:
    """A patch weighs as much as its best match, which `spare` holds, and no less than `own`."""
    centres = widened(core, patch // 2)
    block.totals[:] = 0
    block.spare[:] = own
    for sweep in range(2):
        for i in range(len(offsets.dy)):
            box = with_those_before(centres, offsets.dy[i], offsets.dx[i])
            shift = shift_of(block, offsets, i)
            weigh(block, Square(), law, i, shift, box, block.weights, patch, channels)
            if sweep:
                _apply(block, core, shift, patch, channels)
            else:
                for y in range(centres.top, centres.bottom):
                    for x in vectors(centres, 0):
                        _total(block, y * block.stride + x, shift)
        if not sweep:
            for at in range(0, block.plane_size, LANES):
                _invert(block, at)
    block.totals[:] = patch**2


@inlined
def _apply(block: Block, core: Box, shift: int, patch: int, channels: int) -> None:
    for y in range(core.top, core.bottom, ROWS):
        for behind, towards in ((0, shift), (shift, -shift)):
            for x in vectors(core, patch // 2):
                _sum_shares(block, y, x, behind, patch)
            for row in range(min(ROWS, core.bottom - y)):
                for x in vectors(core, 0):
                    _pull(block, y, row, x, towards, patch, channels)


@unrolled
def _total(block: Any, at: int, shift: int) -> None:
    ahead, behind = block.weights.load(at), block.weights.load(at - shift)
    block.totals.store(at, block.totals.load(at) + (ahead + behind))
    block.spare.store(at, block.spare.load(at).maximum(ahead.maximum(behind)))


@unrolled
def _invert(block: Any, at: int) -> None:
    total = block.totals.load(at) + block.spare.load(at)
    block.totals.store(at, total.full(1) / total)


@unrolled
def _sum_shares(block: Any, y: int, x: int, behind: int, patch: int) -> None:
    sum_down(block, lambda at: block.weights.load(at - behind) * block.totals.load(at), y, x, patch)


@unrolled
def _pull(block: Any, y: int, row: int, x: int, shift: int, patch: int, channels: int) -> None:
    """Move each pixel towards the one at `shift`, by that offset's share in all the patches that hold it."""
    share = sum_across(block, row, x, patch)
    for channel in range(channels):
        i = (y + row) * block.stride + x + block.plane_size * channel
        difference = block.pixels.load(i + shift) - block.pixels.load(i)
        block.change.store(i, block.change.load(i) + share * difference)
