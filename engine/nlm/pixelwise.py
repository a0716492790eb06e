"""Pixelwise NLM on a tile, with square patches or with discs that are turned to match."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from engine.jit import kernel
from engine.nlm.adaptive import ADAPTATIONS, Falloff, adapt
from engine.nlm.blocks import Block, block_bytes, deliver, fetch, make_block, widened
from engine.nlm.discs import Disc, interpolated, make_disc, turn
from engine.nlm.distances import ROWS_IN_STEP, Tapered
from engine.nlm.offsets import Offsets, expected_square, make_offsets, total_variance
from engine.nlm.weights import Scaled
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked


@dataclass(frozen=True)
class PixelwiseStage:
    turned: bool
    patch_size: int
    search_radius: int
    h: float
    adaptive: str
    kernel_width: float
    centre_weight: float
    noise_correction: float
    power: int
    own_weight: float

    @property
    def halo(self) -> int:
        return self.search_radius + self.patch_size // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, channels = checked(noisy, tile, self.halo), len(noisy)
        block, offsets = make_block(channels, tile.shape, self.halo), make_offsets(self.search_radius)
        points = np.array((Disc if self.turned else Tapered).points(self.patch_size))
        gaussian = np.where(points.any(axis=1), self._taper(np.hypot(*points.T)), self.centre_weight)
        expected, variance = expected_square(covariance, offsets), total_variance(covariance)
        shape: Disc | Tapered
        if self.turned:
            shape = make_disc(block, self.patch_size, gaussian)
            # All samples but the middle one lie between pixels, which takes away some of their noise.
            between = 2 * total_variance(interpolated(covariance))
            expected = between + (expected - between) * self.centre_weight / gaussian.sum()
        else:
            taps = self._taper(np.arange(self.patch_size) - self.patch_size // 2)
            shape = Tapered(taps.astype(np.float32), self.centre_weight - 1.0)
        unit = Scaled(np.full(len(expected), 1 / (gaussian.sum() * variance), np.float32))
        falloff = Falloff(
            expected=(self.noise_correction * expected / variance).astype(np.float32),
            linear=-math.log2(math.e) * (self.power == 1),
            quadratic=-math.log2(math.e) * (self.power == 2),
            rate=1 / self.h**2,
            adaptation=ADAPTATIONS.index(self.adaptive),
            variance=variance,
            own=float(self.own_weight),
        )
        estimate = np.empty((channels, *tile.shape), np.float32)
        _denoise(self.turned, self.patch_size, channels)(
            noisy, block, shape, offsets, unit, falloff, estimate
        )
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        samples = channels * len(Disc.points(self.patch_size)) if self.turned else 0
        return block_bytes(channels, (height, width), self.halo, samples)

    def _taper(self, distance: Array) -> Array:
        return np.asarray(np.exp(-((distance / self.kernel_width) ** 2)))


@cache
def _denoise(turned: bool, patch: int, channels: int) -> Callable[..., None]:
    # A disc reads a plane for each of its points, and several rows of those are more than the CPU can follow.
    rows = 1 if turned else ROWS_IN_STEP

    @kernel
    def denoise(
        noisy: Array,
        block: Block,
        shape: Any,
        offsets: Offsets,
        unit: Scaled,
        falloff: Falloff,
        estimate: Array,
    ) -> None:
        for y in range(0, estimate.shape[1], block.height):
            for x in range(0, estimate.shape[2], block.width):
                core = fetch(block, noisy, y, x)
                if turned:
                    turn(block, shape, widened(core, block.halo - patch // 2), patch, channels)
                adapt(block, shape, offsets, unit, falloff, core, patch, channels, rows)
                deliver(block, core, estimate, y, x)

    return denoise
