"""A patch size that follows the local complexity (lecture notes, §6.1).

A large patch tells faint structure from noise, and a small one finds more matches in detail. Blending their
estimates beats a choice between them, as their errors differ.
"""

from dataclasses import dataclass

import numpy as np

from engine.nlm.offsets import total_variance
from engine.nlm.windows import window_means
from engine.stage import Covariance, Planes, Stack, StackNoise, StackStage, Tile, checked, on_plane

_REACH = 3
"""Of the square whose variance is a pixel's complexity."""


@dataclass(frozen=True)
class TwoSizes:
    small: StackStage
    large: StackStage

    @property
    def halo(self) -> int:
        return max(self.large.halo, _REACH)

    @property
    def depth_halo(self) -> int:
        return self.large.depth_halo

    __call__ = on_plane

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        noisy, (height, width) = checked(noisy, tile, self.halo, self.depth_halo), tile.shape

        def with_rim(rim: int) -> Stack:
            start = self.halo - rim
            return noisy[..., start : start + height + 2 * rim, start : start + width + 2 * rim]

        small, large = (s.on_stack(with_rim(s.halo), None, tile, noise) for s in (self.small, self.large))
        first = tile.first_plane(self.depth_halo)
        for z in range(len(tile.planes)):
            share = _noise_share(with_rim(_REACH)[:, first + z], noise.covariance)
            small[:, z] += share * (large[:, z] - small[:, z])
        return small

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int:
        planes = channels * (2 * depth + 2 * self.depth_halo + 2) + 12
        own = 4 * planes * (height + 2 * self.halo) * (width + 2 * self.halo)
        return own + self.large.working_bytes(channels, height, width, depth)


def _noise_share(planes: Planes, covariance: Covariance) -> Planes:
    """How much of the variance around each pixel the noise explains."""
    wide = (plane.astype(float) for plane in planes)
    variance = sum(window_means(plane**2, _REACH) - window_means(plane, _REACH) ** 2 for plane in wide)
    noise = total_variance(covariance)
    return np.asarray(noise / np.maximum(variance, noise), np.float32)
