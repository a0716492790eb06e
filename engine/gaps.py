"""Stand-ins for invalid pixels, so that the methods need not know about them."""

from dataclasses import dataclass

import numpy as np

from engine.jit import kernel
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked

_REACH = 8
FAR = -1e5  # in σ: like no real patch, so what lies beyond the reach is never matched with valid pixels


@dataclass(frozen=True)
class FillGaps:
    """Replaces NaN. The valid pixels are mirrored into a gap for the width of a patch, as at a border."""

    @property
    def halo(self) -> int:
        return 2 * _REACH

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        planes = checked(noisy, tile, self.halo)
        for _ in ("along rows", "along columns"):
            planes = np.ascontiguousarray(_mirror_into_gaps(planes).swapaxes(1, 2))
        planes[np.isnan(planes)] = FAR
        return planes

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 4 * 4 * channels * (height + 2 * self.halo) * (width + 2 * self.halo)


@kernel
def _mirror_into_gaps(planes: Array) -> Array:
    """Fill along the last axis, and drop its halo."""
    channels, height, width = planes.shape
    filled = np.empty((channels, height, width - 4 * _REACH), np.float32)
    for channel in range(channels):
        for y in range(height):
            line = planes[channel, y]
            for x in range(2 * _REACH, width - 2 * _REACH):
                value, distance = line[x], 0
                while np.isnan(value) and distance < _REACH:
                    distance += 1
                    side = 1 if np.isnan(line[x - distance]) else -1
                    value, mirrored = line[x + side * distance], line[x + side * (2 * distance - 1)]
                    if not np.isnan(value) and not np.isnan(mirrored):
                        value = mirrored
                filled[channel, y, x - 2 * _REACH] = value
    return filled
