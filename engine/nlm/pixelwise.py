"""Pixelwise NLM on a tile, with square patches, parts of them, or discs that are turned to match."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from engine.jit import kernel
from engine.nlm.adaptive import ADAPTATIONS, Falloff, adapt
from engine.nlm.blocks import Block, block_bytes, deliver, fetch, make_block, widened
from engine.nlm.boxes import ROWS
from engine.nlm.discs import Disc, interpolated, make_disc, turn
from engine.nlm.distances import ROWS_IN_STEP, Masked, Tapered
from engine.nlm.offsets import Offsets, expected_square, fit_bytes, make_offsets, total_variance
from engine.nlm.screening import MeanGradient, by_mean_and_gradient, by_partial_distance, describe
from engine.nlm.weights import Scaled
from engine.simd import Array, aligned_zeros
from engine.stage import Covariance, Planes, Tile, checked, window_of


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
    screening: str = "none"
    tolerance: float = 0.0

    @property
    def halo(self) -> int:
        return self.search_radius + self.patch_size // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, channels = checked(noisy, tile, self.halo), len(noisy)
        block, offsets = make_block(channels, tile.shape, self.halo), make_offsets(self.search_radius)
        gaussian = self._gaussian((Disc if self.turned else Tapered).points(self.patch_size))
        expected = expected_square(covariance, offsets)
        shape: Any
        if self.turned:
            shape = make_disc(block, self.patch_size, gaussian)
            # All samples but the middle one lie between pixels, which takes away some of their noise.
            between = 2 * total_variance(interpolated(covariance))
            expected = between + (expected - between) * self.centre_weight / gaussian.sum()
        else:
            taps = self._taper(np.arange(self.patch_size) - self.patch_size // 2)
            shape = Tapered(taps.astype(np.float32), self.centre_weight - 1.0)
        if self.screening == "partial-distance":
            shape = by_partial_distance(shape, block, covariance, offsets, self.tolerance)
        elif self.screening == "mean-gradient":
            shape = by_mean_and_gradient(shape, block, covariance, self.tolerance)
        return self._run(noisy, block, shape, gaussian.sum(), expected, total_variance(covariance))

    def with_risk(self, noisy: Planes, covariance: Covariance, mask: Array) -> tuple[Planes, Array]:
        """The estimate from a part of each patch, and Stein's estimate of its squared error, less a constant.

        That adds to the square of what was removed twice the covariance of the estimate with a pixel's noise.
        Noise enters by the pixels that are averaged, and by drawing the weights to pixels that are like it.
        """
        channels, inner = len(noisy), noisy[:, self.halo : -self.halo, self.halo : -self.halo]
        block = make_block(channels + 1, inner[0].shape, self.halo)
        expected = expected_square(covariance, make_offsets(self.search_radius))
        variance = total_variance(covariance)
        counts = self._gaussian(Tapered.points(self.patch_size)) * mask.ravel()
        correlation = window_of(covariance.sum(axis=0), self.patch_size // 2).ravel() / variance
        leverage = float(2 * np.average(correlation**2, weights=counts) / (channels * self.h**2))
        squares = aligned_zeros((ROWS + self.patch_size, block.stride))
        shape = Masked(counts.astype(np.float32), squares, leverage, (expected / 2).astype(np.float32))
        means = self._run(noisy, block, shape, counts.sum(), expected, variance)
        removed = np.square(means[:-1] - inner, dtype=float).sum(axis=0)
        return means[:-1], removed + 2 * (means[-1] - leverage * removed)

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        planes = channels * len(Disc.points(self.patch_size)) if self.turned else 0
        if self.screening == "none":
            return block_bytes(channels, (height, width), self.halo, planes)
        fits = fit_bytes(self.search_radius, self.patch_size) + 32 * self.patch_size**4
        return block_bytes(channels, (height, width), self.halo, 4) + fits

    def _run(
        self, noisy: Planes, block: Block, shape: Any, area: float, expected: Array, variance: float
    ) -> Planes:
        """`area` is the sum of the shape's kernel."""
        unit = Scaled(np.full(len(expected), 1 / (area * variance), np.float32))
        falloff = Falloff(
            expected=(self.noise_correction * expected / variance).astype(np.float32),
            linear=-math.log2(math.e) * (self.power == 1),
            quadratic=-math.log2(math.e) * (self.power == 2),
            rate=1 / self.h**2,
            adaptation=ADAPTATIONS.index(self.adaptive),
            variance=variance,
            own=float(self.own_weight),
        )
        estimate = np.empty((len(block.change), *(n - 2 * self.halo for n in noisy.shape[1:])), np.float32)
        run = _denoise(self.turned, isinstance(shape, MeanGradient), self.patch_size, len(noisy))
        run(noisy, block, shape, make_offsets(self.search_radius), unit, falloff, estimate)
        return estimate

    def _gaussian(self, points: list[tuple[int, int]]) -> Array:
        distances = np.hypot(*np.transpose(points))
        return np.where(distances > 0, self._taper(distances), self.centre_weight)

    def _taper(self, distance: Array) -> Array:
        return np.asarray(np.exp(-((distance / self.kernel_width) ** 2)))


@cache
def _denoise(turned: bool, described: bool, patch: int, channels: int) -> Callable[..., None]:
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
                if described:
                    describe(block, shape, widened(core, block.halo - patch // 2), patch)
                adapt(block, shape, offsets, unit, falloff, core, patch, channels, rows)
                deliver(block, core, estimate, y, x)

    return denoise
