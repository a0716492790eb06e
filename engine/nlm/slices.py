"""Pixelwise NLM on discs and pie slices, blended by risk (Deledalle, Duval and Salmon, 2012)."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from engine.nlm.offsets import total_variance
from engine.nlm.pixelwise import PixelwiseStage
from engine.nlm.windows import window_means
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked

_REACH = 3
"""A pixel's own risk is mostly noise, so it is averaged this far."""

_TEMPERATURE = 0.07
"""An estimate whose risk is higher by so many σ² weighs 1/e as much."""


@dataclass(frozen=True)
class SlicesStage:
    square: PixelwiseStage

    @property
    def halo(self) -> int:
        return self.square.halo + _REACH

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy, (height, width) = checked(noisy, tile, self.halo), tile.shape
        estimate = np.zeros((len(noisy), height, width), np.float32)
        log_total = np.full(tile.shape, -np.inf)
        for mask in _masks(self.square.patch_size):
            # In noise, a mean of n squares strays by 1 / √n. So h² does too.
            stage = replace(self.square, h=self.square.h * mask.mean() ** -0.25)
            one, risk = stage.with_risk(noisy, covariance, mask)
            log_weight = window_means(risk, _REACH) / (-_TEMPERATURE * total_variance(covariance))
            log_total = np.logaddexp(log_total, log_weight)
            estimate += np.exp(log_weight - log_total) * (one[:, _REACH:-_REACH, _REACH:-_REACH] - estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        height, width = height + 2 * _REACH, width + 2 * _REACH
        return (
            self.square.working_bytes(channels + 1, height, width) + 8 * (3 * channels + 6) * height * width
        )


def _masks(side: int) -> list[Array]:
    """A disc that fills the patch and one half as wide, each whole and in quarters that share their edges."""
    half = side // 2
    y, x = np.indices((side, side)) - half
    quarters = [(y * down >= 0) & (x * across >= 0) for down, across in product((1, -1), repeat=2)]
    discs = [np.hypot(y, x) < radius + 0.5 for radius in sorted({half, (half + 1) // 2})]
    return discs + [disc & quarter for disc, quarter in product(discs, quarters)]
