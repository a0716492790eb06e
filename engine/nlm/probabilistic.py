"""The stages of PNLM and NLM-SVB (Sharifymoghaddam, 2015, ch. 3): pixelwise, with χ² weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from engine.jit import kernel
from engine.nlm.blocks import Block, block_bytes, deliver, fetch, make_block
from engine.nlm.offsets import Offsets, fit_bytes, make_offsets, offset_count
from engine.nlm.stage import patchwise_kernel
from engine.nlm.validation import Validation, average_valid, make_validation, validate
from engine.nlm.weights import ChiSquare, chi_square
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked

_SMALL_BLOCK = 48, 96
"""Validation keeps a plane of the block for each offset."""


@dataclass(frozen=True)
class PnlmStage:
    patch_size: int
    search_radius: int

    @property
    def halo(self) -> int:
        return self.search_radius + self.patch_size // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, channels = checked(noisy, tile, self.halo), len(noisy)
        block, offsets = make_block(channels, tile.shape, self.halo), make_offsets(self.search_radius)
        law = chi_square(covariance, offsets, self.patch_size)
        estimate = np.empty((channels, *tile.shape), np.float32)
        # Pooling over a middle of one pixel is the pixelwise mean.
        patchwise_kernel(True, self.patch_size, 1, channels)(noisy, block, offsets, law, 1.0, estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return block_bytes(channels, (height, width), self.halo) + fit_bytes(
            self.search_radius, self.patch_size
        )


@dataclass(frozen=True)
class ValidatedStage:
    patch_size: int
    search_radius: int
    validation_patch_size: int
    tolerance: float
    trusted_share: float

    @property
    def halo(self) -> int:
        return self.search_radius + max(self.patch_size, self.validation_patch_size) // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        return self._run(noisy, tile, covariance)[0]

    def rejected_share(self, noisy: Planes, tile: Tile, covariance: Covariance) -> float:
        """Of the patches that the tile's pixels look at, besides their own, the share that they reject."""
        estimate, rejected = self._run(noisy, tile, covariance)
        return float(rejected / (estimate[0].size * 2 * offset_count(self.search_radius)))

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        count = offset_count(self.search_radius)
        blocks = block_bytes(channels, (height, width), self.halo, count + 1, _SMALL_BLOCK)
        return blocks + fit_bytes(self.search_radius, self.patch_size) + 2**10 * count  # the last for sorting

    def _run(self, noisy: Planes, tile: Tile, covariance: Covariance) -> tuple[Planes, int]:
        noisy, channels = checked(noisy, tile, self.halo), len(noisy)
        block = make_block(channels, tile.shape, self.halo, _SMALL_BLOCK)
        offsets, side = make_offsets(self.search_radius), self.validation_patch_size
        law = chi_square(covariance, offsets, self.patch_size)
        test = make_validation(block, covariance, offsets, side, self.tolerance, self.trusted_share)
        estimate = np.empty((channels, *tile.shape), np.float32)
        return estimate, _denoise(self.patch_size, side, channels)(noisy, block, offsets, test, law, estimate)


@dataclass(frozen=True)
class RestoreResidual:
    """Puts back a share of the 3×3 mean of what the stage before removed."""

    share: float
    halo = 1

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        assert previous is not None
        removed = checked(noisy, tile, 1) - checked(previous, tile, 1)
        rows = removed[:, :-2] + removed[:, 1:-1] + removed[:, 2:]
        sums = rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]
        return previous[:, 1:-1, 1:-1] + np.float32(self.share / 9) * sums

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 5 * 4 * channels * (height + 2) * (width + 2) + 2**17  # the last for numpy's own buffers


@cache
def _denoise(patch: int, validation_patch: int, channels: int) -> Callable[..., int]:
    @kernel
    def denoise(
        noisy: Array, block: Block, offsets: Offsets, test: Validation, law: ChiSquare, estimate: Array
    ) -> int:
        rejected = 0
        for y in range(0, estimate.shape[1], block.height):
            for x in range(0, estimate.shape[2], block.width):
                core = fetch(block, noisy, y, x)
                rejected += validate(block, offsets, test, core, validation_patch, channels)
                average_valid(block, offsets, test, law, core, patch, channels)
                deliver(block, core, estimate, y, x)
        return rejected

    return denoise
