"""Patchwise NLM on a tile."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from engine.jit import kernel
from engine.nlm.averaged import average
from engine.nlm.blocks import Block, block_shape, deliver, fetch, make_block
from engine.nlm.pooled import pool
from engine.nlm.weights import Offsets, make_offsets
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
        noisy, channels = checked(noisy, tile, self.halo), len(noisy)
        offsets = make_offsets(self.search_radius, self.patch_size, self.h, covariance)
        estimate = np.empty((channels, *tile.shape), np.float32)
        run = _denoise(self.pooled, self.patch_size, self.middle, channels)
        run(noisy, make_block(channels, tile.shape, self.halo), offsets, float(self.own_weight), estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        tile = (height + 2 * self.halo) * (width + 2 * self.halo)
        block = math.prod(block_shape((height, width), self.halo))
        return 4 * (2 * channels * tile + (2 * channels + 4) * block) + 2**18  # the last for the offsets


@cache
def _denoise(pooled: bool, patch: int, middle: int, channels: int) -> Callable[..., None]:
    @kernel
    def denoise(noisy: Array, block: Block, offsets: Offsets, own: float, estimate: Array) -> None:
        for y in range(0, estimate.shape[1], block.height):
            for x in range(0, estimate.shape[2], block.width):
                core = fetch(block, noisy, y, x)
                if pooled:
                    pool(block, offsets, core, own, patch, middle, channels)
                else:
                    average(block, offsets, core, own, patch, channels)
                deliver(block, core, estimate, y, x)

    return denoise
