"""Patchwise NLM on a tile."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from engine.jit import kernel
from engine.nlm.averaged import average
from engine.nlm.blocks import Block, block_bytes, deliver, fetch, make_block
from engine.nlm.offsets import Offsets, make_offsets
from engine.nlm.pooled import pool
from engine.nlm.weights import Law, exponential
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked


@dataclass(frozen=True)
class NlmStage:
    patch_size: int
    search_radius: int
    h: float
    own_weight: float
    pooled: bool
    middle: int
    """The side of the square, in the middle of a patch, that its weights apply to."""

    @property
    def halo(self) -> int:
        return self.search_radius + self.patch_size // 2 + self.middle // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, offsets = checked(noisy, tile, self.halo), make_offsets(self.search_radius)
        estimate = np.empty((len(noisy), *tile.shape), np.float32)
        for part in together(len(noisy)):
            channels, law = (
                part.stop - part.start,
                exponential(covariance[part], offsets, self.patch_size, self.h),
            )
            run = patchwise_kernel(self.pooled, self.patch_size, self.middle, channels)
            block = make_block(channels, tile.shape, self.halo)
            run(noisy[part], block, offsets, law, float(self.own_weight), estimate[part])
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return block_bytes(channels, (height, width), self.halo)


def together(channels: int) -> list[slice]:
    """Colours share their weights. Of the many components of bands, most would only add noise to them."""
    return [slice(0, 3)] if channels == 3 else [slice(c, c + 1) for c in range(channels)]


@cache
def patchwise_kernel(pooled: bool, patch: int, middle: int, channels: int) -> Callable[..., None]:
    @kernel
    def denoise(noisy: Array, block: Block, offsets: Offsets, law: Law, own: float, estimate: Array) -> None:
        for y in range(0, estimate.shape[1], block.height):
            for x in range(0, estimate.shape[2], block.width):
                core = fetch(block, noisy, y, x)
                if pooled:
                    pool(block, offsets, law, core, own, patch, middle, channels)
                else:
                    average(block, offsets, law, core, own, patch, channels)
                deliver(block, core, estimate, y, x)

    return denoise
