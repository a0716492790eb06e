"""Patchwise NLM whose search window reaches into the planes around. A patch stays within its plane."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from engine.jit import kernel
from engine.nlm.blocks import (
    Block,
    block_bytes,
    copy_in,
    deliver,
    fetch,
    make_block,
    pull,
    shift_of,
    vectors,
    widened,
)
from engine.nlm.distances import Square, weigh
from engine.nlm.offsets import Offsets, make_offsets, total_variance
from engine.nlm.pooled import pool, pool_weights
from engine.nlm.stage import NlmStage, together
from engine.nlm.weights import Exponential, exponential
from engine.simd import Array, unrolled
from engine.stage import Stack, StackNoise, Tile, checked, window_of


@dataclass(frozen=True)
class NlmStackStage:
    within: NlmStage
    depth_halo: int

    @property
    def halo(self) -> int:
        return self.within.halo

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        noisy, within = checked(noisy, tile, self.halo, self.depth_halo), self.within
        estimate = np.empty((len(noisy), len(tile.planes), *tile.shape), np.float32)
        first = tile.first_plane(self.depth_halo)
        pairs, radius = make_offsets(within.search_radius), within.search_radius
        window = Offsets(*(np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius))
        for part in together(len(noisy)):
            covariance = noise.covariance[part]
            law = exponential(covariance, pairs, within.patch_size, within.h)
            shared = np.outer(
                noise.between(np.arange(1, self.depth_halo + 1)), window_of(covariance.sum(axis=0), radius)
            )
            squares = 2 * (total_variance(covariance) - shared.ravel())
            between = Exponential((squares * -law.slope * within.patch_size**2).astype(np.float32), law.slope)
            block = make_block(len(covariance), tile.shape, self.halo, planes=2)
            run = _kernel(within.patch_size, within.middle, len(covariance))
            run(
                noisy[part],
                block,
                (pairs, window),
                (law, between),
                float(within.own_weight),
                first,
                estimate[part],
            )
        return estimate

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int:
        planes = channels * (2 * depth + 2 * self.depth_halo)
        return block_bytes(3, (height, width), self.halo, 3) + 4 * planes * (height + 2 * self.halo) * (
            width + 2 * self.halo
        )


@cache
def _kernel(patch: int, middle: int, channels: int) -> Callable[..., None]:
    @kernel
    def denoise(
        noisy: Array, block: Block, offsets: Any, laws: Any, own: float, first: int, estimate: Array
    ) -> None:
        (pairs, window), (law, between) = offsets, laws
        count, other_plane = len(window.dy), channels * block.plane_size
        reach = len(between.bias) // count
        for y in range(0, estimate.shape[2], block.height):
            for x in range(0, estimate.shape[3], block.width):
                for z in range(first, first + estimate.shape[1]):
                    core = fetch(block, noisy[:, z], y, x)
                    pool(block, pairs, law, core, own, patch, middle, channels)
                    for other in range(max(z - reach, 0), min(z + reach + 1, noisy.shape[1])):
                        if other == z:
                            continue
                        copy_in(block, noisy[:, other], y, x, channels)
                        for i in range(count):
                            shift, entry = (
                                other_plane + shift_of(block, window, i),
                                (abs(other - z) - 1) * count + i,
                            )
                            weigh(
                                block,
                                Square(),
                                between,
                                entry,
                                shift,
                                widened(core, middle // 2),
                                block.weights,
                                patch,
                                channels,
                            )
                            pool_weights(block, core, 0, middle)
                            for row in range(core.top, core.bottom):
                                for column in vectors(core, 0):
                                    _pull(block, row * block.stride + column, shift, channels)
                    deliver(block, core, estimate[:, z - first], y, x)

    return denoise


@unrolled
def _pull(block: Any, at: int, shift: int, channels: int) -> None:
    pull(block, at, [(shift, block.spare.load(at))], channels)
