"""A tile is worked on in blocks that stay in cache through all the offsets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from engine.jit import inlined
from engine.nlm.boxes import ROWS
from engine.nlm.offsets import Offsets
from engine.simd import LANES, Array, Value, add_up, aligned_zeros, whole_vectors

_LARGEST = 64, 256


class Block(NamedTuple):
    """Planes of one shape, addressed flat. Loops overrun into their margins, which nothing then uses."""

    pixels: Array
    change: Array
    """For each channel: the noisy pixels, and a sum of differences from them."""
    weights: Array
    totals: Array
    spare: Array
    """Two planes."""
    band: Array
    """The column sums of `ROWS` rows, after a vector of slack."""
    plane_size: int
    stride: int
    halo: int
    top: int
    left: int
    height: int
    width: int
    """Where the pixels to estimate start, and the most that there is room for."""


class Box(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int


def _block_shape(tile_shape: tuple[int, int], halo: int, largest: tuple[int, int]) -> tuple[int, int]:
    """The tile is cut evenly. Rows start on a vector, with a row of slack above and a band of it below."""
    height, width = (
        -(-extent // -(-extent // most)) for extent, most in zip(tile_shape, largest, strict=True)
    )
    return height + 2 * (halo + 1) + ROWS, whole_vectors(width) + 2 * whole_vectors(halo)


def make_block(
    channels: int,
    tile_shape: tuple[int, int],
    halo: int,
    largest: tuple[int, int] = _LARGEST,
    planes: int = 1,
) -> Block:
    """There is room for the channels of so many planes, one after another."""
    rows, stride = _block_shape(tile_shape, halo, largest)
    pixels, change = aligned_zeros((planes * channels, rows, stride)), aligned_zeros((channels, rows, stride))
    (weights, totals), spare = aligned_zeros((2, 2, rows, stride))
    band, top, left = aligned_zeros((ROWS + 1, stride)), halo + 1, whole_vectors(halo)
    room = rows - 2 * top - ROWS, stride - 2 * left
    return Block(pixels, change, weights, totals, spare, band, rows * stride, stride, halo, top, left, *room)


def block_bytes(
    channels: int,
    tile_shape: tuple[int, int],
    halo: int,
    more_planes: int = 0,
    largest: tuple[int, int] = _LARGEST,
) -> int:
    """An upper bound for a copy of the tile, its estimate, the tables of offsets, and a block."""
    tile = math.prod(extent + 2 * halo for extent in tile_shape)
    block = (2 * channels + 5 + more_planes) * math.prod(_block_shape(tile_shape, halo, largest))
    return 4 * (2 * channels * tile + block) + 2**18


@inlined
def fetch(block: Block, noisy: Array, y0: int, x0: int) -> Box:
    """Copy in the block that starts at (y0, x0) of the tile, and return where its core lies."""
    block.change[:] = 0
    return copy_in(block, noisy, y0, x0, 0)


@inlined
def copy_in(block: Block, noisy: Array, y0: int, x0: int, first_channel: int) -> Box:
    halo = block.halo
    rows = min(block.height + 2 * halo, noisy.shape[1] - y0)
    columns = min(block.width + 2 * halo, noisy.shape[2] - x0)
    for channel, y in np.ndindex(len(noisy), rows):
        source = noisy[channel, y0 + y, x0:]
        target = block.pixels[first_channel + channel, block.top - halo + y, block.left - halo :]
        for x in range(columns):
            target[x] = source[x]
    return Box(block.top, block.top + rows - 2 * halo, block.left, block.left + columns - 2 * halo)


def pull(block: Any, at: int, pulls: Sequence[tuple[int, Value]], channels: int) -> None:
    """Move a vector of pixels towards others, each given by its shift and its weights."""
    block.totals.store(at, block.totals.load(at) + add_up([weight for _, weight in pulls]))
    for channel in range(channels):
        i = at + block.plane_size * channel
        moves = [weight * (block.pixels.load(i + shift) - block.pixels.load(i)) for shift, weight in pulls]
        block.change.store(i, block.change.load(i) + add_up(moves))


@inlined
def deliver(block: Block, core: Box, estimate: Array, y0: int, x0: int) -> None:
    """Write out the noisy pixels plus `change` over `totals`."""
    for channel, row in np.ndindex(len(estimate), core.bottom - core.top):
        y, left, target = core.top + row, core.left, estimate[channel, y0 + row, x0:]
        pixels, change = block.pixels[channel, y, left:], block.change[channel, y, left:]
        totals = block.totals[y, left:]
        for x in range(core.right - left):
            target[x] = pixels[x] + change[x] / totals[x]


@inlined
def shift_of(block: Block, offsets: Offsets, i: int) -> Any:
    """How far apart the i-th offset puts two pixels, in a flat plane."""
    return offsets.dy[i] * block.stride + offsets.dx[i]


@inlined
def widened(box: Box, margin: int) -> Box:
    return Box(box.top - margin, box.bottom + margin, box.left - margin, box.right + margin)


@inlined
def with_those_before(box: Box, dy: int, dx: int) -> Box:
    """The box, and the pixels from which the offset (dy ≥ 0, dx) leads into it."""
    return Box(box.top - dy, box.bottom, box.left - max(dx, 0), box.right - min(dx, 0))


@inlined
def vectors(box: Box, margin: int) -> Any:
    """The starts of the aligned vectors that cover a row of the box and a margin."""
    return range((box.left - margin) & -LANES, box.right + margin, LANES)
