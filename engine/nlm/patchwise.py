"""Patchwise NLM: each patch becomes a weighted mean of patches, and each pixel the mean of its patches.

One sweep over the offsets totals each patch's weights. A second applies them, divided by that total. It works
them out again, which costs no more than fetching them from memory, and needs none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from engine.jit import inlined, kernel
from engine.nlm.boxes import ROWS, sum_across, sums_down
from engine.nlm.weights import Block, Offsets, weigh
from engine.simd import LANES, Array, aligned_zeros, unrolled
from engine.stage import Covariance, Planes, Tile, checked, window_of

_BLOCK = 96, 192


class _Sums(NamedTuple):
    scale: Array
    """For each patch, the total of its weights, and then one over that."""
    best: Array
    """For each patch, its largest weight, which it also gives itself."""
    change: Array
    """For each channel and pixel, the estimate less the noisy value."""


@dataclass(frozen=True)
class PatchwiseStage:
    patch_size: int
    search_radius: int
    h: float
    least_own_weight: float

    @property
    def halo(self) -> int:
        return self.search_radius + 2 * (self.patch_size // 2)

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, halo = checked(noisy, tile, self.halo), self.halo
        channels, margin = len(noisy), self._margin
        shape = self._block_shape(*tile.shape)
        pixels, change = aligned_zeros((2, channels, *shape))
        weights, scale, best = aligned_zeros((3, *shape))
        block = Block(pixels, weights.size, shape[1], aligned_zeros((ROWS + 1, shape[1])), weights)
        estimate = np.empty((channels, *tile.shape), np.float32)
        _patchwise(self.patch_size, channels)(
            noisy,
            halo,
            margin,
            block,
            self._offsets(covariance),
            self.least_own_weight,
            _Sums(scale, best, change),
            estimate,
        )
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        tile = (height + 2 * self.halo) * (width + 2 * self.halo)
        block = math.prod(self._block_shape(height, width))
        return 4 * (2 * channels * tile + (2 * channels + 4) * block) + 2**18  # the last for the offsets

    @property
    def _margin(self) -> int:
        """The halo in whole vectors. Loops overrun into it, and what they compute there is never used."""
        return -(-self.halo // LANES) * LANES

    def _block_shape(self, height: int, width: int) -> tuple[int, int]:
        rows, columns = (
            -(-extent // -(-extent // most)) for extent, most in zip((height, width), _BLOCK, strict=True)
        )
        return rows + 2 * self.halo + ROWS + 2, -(-columns // LANES) * LANES + 2 * self._margin

    def _offsets(self, covariance: Covariance) -> Offsets:
        radius = self.search_radius
        dy, dx = np.array(
            [o for o in product(range(radius + 1), range(-radius, radius + 1)) if o > (0, 0)]
        ).T.copy()
        shared = window_of(covariance.sum(axis=0), radius)
        variance = shared[radius, radius]
        # Two patches of pure noise differ by 2σ², less what the noise has in common at their offset.
        expected = 2 * (variance - shared[radius + dy, radius + dx])
        rate = math.log2(math.e) / (self.h**2 * variance)
        return Offsets(dy, dx, (rate * expected).astype(np.float32), -rate / self.patch_size**2)


@cache
def _patchwise(patch: int, channels: int) -> Callable[..., None]:
    @kernel
    def patchwise(
        noisy: Array,
        halo: int,
        left: int,
        block: Block,
        offsets: Offsets,
        own: float,
        sums: _Sums,
        estimate: Array,
    ) -> None:
        top = halo + 1
        most_rows, most_columns = block.weights.shape[0] - 2 * top - ROWS, block.stride - 2 * left
        for y0 in range(0, estimate.shape[1], most_rows):
            for x0 in range(0, estimate.shape[2], most_columns):
                rows, columns = (
                    min(most_rows, estimate.shape[1] - y0),
                    min(most_columns, estimate.shape[2] - x0),
                )
                for channel in range(channels):
                    for y in range(rows + 2 * halo):
                        source, target = (
                            noisy[channel, y0 + y, x0:],
                            block.pixels[channel, 1 + y, left - halo :],
                        )
                        for x in range(columns + 2 * halo):
                            target[x] = source[x]
                _denoise_block(
                    block, offsets, own, sums, top, top + rows, left, left + columns, patch, channels
                )
                for channel in range(channels):
                    for y in range(rows):
                        source, change = (
                            block.pixels[channel, top + y, left:],
                            sums.change[channel, top + y, left:],
                        )
                        target = estimate[channel, y0 + y, x0:]
                        for x in range(columns):
                            target[x] = source[x] + change[x]

    return patchwise


@inlined
def _denoise_block(
    block: Block,
    offsets: Offsets,
    own: float,
    sums: _Sums,
    top: int,
    bottom: int,
    left: int,
    right: int,
    patch: int,
    channels: int,
) -> None:
    half, stride = patch // 2, block.stride
    sums.scale[:] = 0
    sums.best[:] = own
    sums.change[:] = 0
    for sweep in range(2):
        for i in range(len(offsets.dy)):
            weigh(block, offsets, i, top - half, bottom + half, left - half, right + half, patch, channels)
            shift = offsets.dy[i] * stride + offsets.dx[i]
            if sweep == 0:
                for y in range(top - half, bottom + half):
                    for x in range((left - half) & -LANES, right + half, LANES):
                        _total(block, sums, y * stride + x, shift)
            else:
                for y in range(top, bottom, ROWS):
                    for behind, towards in ((0, shift), (shift, -shift)):
                        for x in range((left - half) & -LANES, right + half, LANES):
                            _sum_shares(block, sums, y * stride + x, behind, x, patch)
                        for row in range(min(ROWS, bottom - y)):
                            for x in range(left, right, LANES):
                                _pull(block, sums, row * stride + x, y * stride, towards, patch, channels)
        if sweep == 0:
            for at in range(0, block.plane_size, LANES):
                _invert(sums, at, patch)


@unrolled
def _total(block: Any, sums: Any, at: int, shift: int) -> None:
    ahead, behind = block.weights.load(at), block.weights.load(at - shift)
    sums.scale.store(at, sums.scale.load(at) + (ahead + behind))
    sums.best.store(at, sums.best.load(at).maximum(ahead.maximum(behind)))


@unrolled
def _invert(sums: Any, at: int, patch: int) -> None:
    total = sums.scale.load(at) + sums.best.load(at)
    sums.scale.store(at, total.full(1 / patch**2) / total)


@unrolled
def _sum_shares(block: Any, sums: Any, at: int, behind: int, x: int, patch: int) -> None:
    starts = [at + block.stride * (row - patch // 2) for row in range(ROWS + patch - 1)]
    shares = [block.weights.load(i - behind) * sums.scale.load(i) for i in starts]
    for row, total in enumerate(sums_down(shares, patch)):
        block.band.store(LANES + block.stride * row + x, total)


@unrolled
def _pull(block: Any, sums: Any, at: int, first: int, shift: int, patch: int, channels: int) -> None:
    """Move each pixel towards the one at `shift`, by that offset's share in all the patches that hold it."""
    share = sum_across(block.band, LANES + at, patch)
    for channel in range(channels):
        i = first + at + block.plane_size * channel
        sums.change.store(
            i, sums.change.load(i) + share * (block.pixels.load(i + shift) - block.pixels.load(i))
        )
