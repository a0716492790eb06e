"""A late stage that gives a rare spectrum back to the few pixels that have it."""

from dataclasses import dataclass

import numpy as np

from engine.jit import kernel
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked, window_of

FAINTEST, SURE = 4.5, 5.5
"""What was removed counts in part, and in full, when its energy is as unlikely as so many σ."""
TAPS = np.array([1, 2, 1], np.float32)


@dataclass(frozen=True)
class KeepSpectra:
    """Adds back what was removed from a pixel, or along the spectrum of its 3×3, if noise cannot be all.

    A spectrum that the components do not hold spreads thinly over them all, and is lost in each.
    """

    halo = 1

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("KeepSpectra corrects an estimate, so it cannot be the first stage")
        noisy, previous = checked(noisy, tile, self.halo), checked(previous, tile, self.halo)
        overlap = np.convolve(TAPS, TAPS)
        variance = np.einsum("y,yx,x->", overlap, window_of(covariance.mean(axis=0), 2), overlap)
        # Wilson and Hilferty's approximation of χ².
        spread = 2 / (9 * len(noisy))
        limits = len(noisy) * (1 - spread + np.array([FAINTEST, SURE]) * spread**0.5) ** 3
        estimate = previous[:, 1:-1, 1:-1].copy()
        _add_spectra(noisy, previous, np.outer([1, max(variance, 1)], limits).astype(np.float32), estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 4 * (3 * channels * (height + 4) + 4) * (width + 2) + 20_000


@kernel
def _add_spectra(noisy: Planes, previous: Planes, limits: Array, estimate: Planes) -> None:
    channels, height, width = estimate.shape
    removed, smooth = np.empty((2, channels, width), np.float32)
    column_sums, (alone, around, along) = np.empty(width + 2, np.float32), np.empty((3, width), np.float32)
    for y in range(height):
        alone[:], around[:], along[:] = 0, 0, 0
        for c in range(channels):
            for x in range(width + 2):
                above, below = noisy[c, y, x] - previous[c, y, x], noisy[c, y + 2, x] - previous[c, y + 2, x]
                column_sums[x] = above + below + np.float32(2) * (noisy[c, y + 1, x] - previous[c, y + 1, x])
            for x in range(width):
                removed[c, x] = noisy[c, y + 1, x + 1] - previous[c, y + 1, x + 1]
                smooth[c, x] = column_sums[x] + column_sums[x + 2] + np.float32(2) * column_sums[x + 1]
            for x in range(width):
                own, mean = removed[c, x], smooth[c, x]
                alone[x], around[x], along[x] = (
                    alone[x] + own * own,
                    around[x] + mean * mean,
                    along[x] + own * mean,
                )
        for x in range(width):
            if alone[x] > limits[0, 0] or around[x] > limits[1, 0]:
                whole = min(max((alone[x] - limits[0, 0]) / (limits[0, 1] - limits[0, 0]), 0), 1)
                part = min(max((around[x] - limits[1, 0]) / (limits[1, 1] - limits[1, 0]), 0), 1)
                part *= (1 - whole) * along[x] / max(around[x], limits[1, 0])
                for c in range(channels):
                    estimate[c, y, x] += whole * removed[c, x] + part * smooth[c, x]
