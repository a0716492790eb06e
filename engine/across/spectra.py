"""A late stage that gives a rare spectrum back to the few pixels that have it."""

from dataclasses import dataclass

import numpy as np

from engine.jit import inlined, kernel
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked, window_of

FAINTEST, SURE = 4.2, 5.0
"""What was removed counts in part, and in full, when its energy is as unlikely as so many σ."""
TAPS = np.array([1, 2, 1], np.float32)


@dataclass(frozen=True)
class KeepSpectra:
    """Adds back what was removed from a pixel, or along the spectrum of a 3×3, if noise cannot be all.

    A spectrum that the components do not hold spreads thinly over them all, and is lost in each.
    """

    halo = 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("KeepSpectra corrects an estimate, so it cannot be the first stage")
        noisy, previous = checked(noisy, tile, self.halo), checked(previous, tile, self.halo)
        overlap = np.convolve(TAPS, TAPS)
        variance = np.einsum("y,yx,x->", overlap, window_of(covariance.mean(axis=0), 2), overlap)
        # Wilson and Hilferty's approximation of χ².
        spread = 2 / (9 * len(noisy))
        limits = len(noisy) * (1 - spread + np.array([FAINTEST, SURE]) * spread**0.5) ** 3
        estimate = previous[:, 2:-2, 2:-2].copy()
        _add_spectra(noisy, previous, np.outer([1, max(variance, 1)], limits).astype(np.float32), estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 4 * (3 * channels + 2) * (height + 4) * (width + 4) + 20_000


@kernel
def _add_spectra(noisy: Planes, previous: Planes, limits: Array, estimate: Planes) -> None:
    channels, height, width = estimate.shape
    alone, around = _energies(noisy, previous)
    spectrum = np.empty(channels, np.float32)
    for y, x in np.ndindex(height, width):
        # A pixel at the rim of a patch takes the spectrum that is found at its centre.
        top, left = y, x
        for dy in range(3):
            for dx in range(3):
                if around[y + dy, x + dx] > around[top, left]:
                    top, left = y + dy, x + dx
        own, most = alone[y + 1, x + 1], around[top, left]
        if own <= limits[0, 0] and most <= limits[1, 0]:
            continue
        spectrum[:], along = 0, 0.0
        for c in range(channels):
            for dy, dx in np.ndindex(3, 3):
                at = c, top + dy, left + dx
                spectrum[c] += TAPS[dy] * TAPS[dx] * (noisy[at] - previous[at])
            along += spectrum[c] * (noisy[c, y + 2, x + 2] - previous[c, y + 2, x + 2])
        whole = min(max((own - limits[0, 0]) / (limits[0, 1] - limits[0, 0]), 0), 1)
        part = min(max((most - limits[1, 0]) / (limits[1, 1] - limits[1, 0]), 0), 1)
        part *= (1 - whole) * along / max(most, limits[1, 0])
        for c in range(channels):
            estimate[c, y, x] += (
                whole * (noisy[c, y + 2, x + 2] - previous[c, y + 2, x + 2]) + part * spectrum[c]
            )


@inlined
def _energies(noisy: Planes, previous: Planes) -> tuple[Planes, Planes]:
    """Of what was removed, over all channels: from each pixel but the outermost, and under `TAPS` there."""
    channels, height, width = noisy.shape
    alone, around = np.zeros((2, height - 2, width - 2), np.float32)
    column_sums = np.empty(width, np.float32)
    for y in range(height - 2):
        for c in range(channels):
            for x in range(width):
                above, below = noisy[c, y, x] - previous[c, y, x], noisy[c, y + 2, x] - previous[c, y + 2, x]
                column_sums[x] = above + below + np.float32(2) * (noisy[c, y + 1, x] - previous[c, y + 1, x])
            for x in range(width - 2):
                own = noisy[c, y + 1, x + 1] - previous[c, y + 1, x + 1]
                smooth = column_sums[x] + column_sums[x + 2] + np.float32(2) * column_sums[x + 1]
                alone[y, x] += own * own
                around[y, x] += smooth * smooth
    return alone, around
