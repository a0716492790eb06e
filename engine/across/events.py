"""A late stage that gives a brief event back to its own plane, and takes it out of those beside it."""

from dataclasses import dataclass

import numpy as np

from engine.jit import inlined, kernel, unsigned
from engine.spots import smooth_row, smoothed_sigma
from engine.stage import Planes, Stack, StackNoise, Tile, checked

RADIUS = 5
"""Of the square over which an event is judged."""
FAINTEST = 2.5
"""An event counts from so many σ under the filter that matches it, and in full from one more."""
ONE_SIGNED = 0.7, 0.85
"""Of its sum over the sum of its sizes. What moves makes both a rise and a fall, and so does noise."""
MOST = 4.0
"""Of what is added, over what the estimate had kept."""
LEAKED = 0.12
"""Of what is added, the share that lay in each of the planes beside."""
_HALO = RADIUS + 2


@dataclass(frozen=True)
class KeepEvents:
    """Fits the part of a plane that stands out from both neighbours to what was removed, and adds that.

    An event of one plane spreads thinly over all frequencies across planes, so shrinkage keeps its shape but
    takes up to half of its height.
    """

    halo = _HALO
    depth_halo = 2

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        if previous is None:
            raise ValueError("KeepEvents corrects an estimate, so it cannot be the first stage")
        noisy, previous = (checked(stack, tile, self.halo, self.depth_halo) for stack in (noisy, previous))
        first = tile.first_plane(self.depth_halo)
        estimate = previous[:, first : first + len(tile.planes), _HALO:-_HALO, _HALO:-_HALO].copy()
        for channel, lags in enumerate(noise.covariance):
            sigma = np.float32(smoothed_sigma(lags) / smoothed_sigma(np.ones((1, 1))))
            _add_events(noisy[channel], previous[channel], sigma, first, estimate[channel])
        return estimate

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int:
        planes = 3 * channels * (depth + 2 * self.depth_halo) + 10
        return 4 * planes * (height + 2 * _HALO) * (width + 2 * _HALO) + 20_000


@kernel
def _add_events(noisy: Planes, previous: Planes, sigma: float, first: int, estimate: Planes) -> None:
    planes, height, width = noisy.shape
    smooth, terms = np.zeros((3, height, width), np.float32), np.zeros((4, height, width), np.float32)
    scratch, sums = np.empty(width, np.float32), np.empty((4, width - 2 * _HALO), np.float32)
    start, stop = max(first - 1, 0), min(first + len(estimate) + 1, planes)
    smoothed, least = max(start - 1, 0), np.float32((FAINTEST * sigma / (1 + MOST)) ** 2)
    for z in range(start, stop):
        while smoothed < min(z + 2, planes):
            for y in range(2, height - 2):
                smooth_row(previous[smoothed], y, scratch, smooth[smoothed % 3, y])
            smoothed += 1
        # The first and the last plane have one neighbour.
        before, after = smooth[(z - 1 if z else 1) % 3], smooth[(z + 1 if z + 1 < planes else z - 1) % 3]
        _terms(
            smooth[z % 3].ravel(), before.ravel(), after.ravel(), noisy[z].ravel(), previous[z].ravel(), terms
        )
        for y in range(height - 2 * _HALO):
            _box_row(terms[1], y, scratch, sums[1])
            if not _any_above(sums[1], least):
                continue
            for term in (0, 2, 3):
                _box_row(terms[term], y, scratch, sums[term])
            _gains(sums, sigma, least, scratch)
            rises = terms[0, y + _HALO, _HALO:]
            for plane in range(max(z - 1 - first, 0), min(z + 2 - first, len(estimate))):
                row, factor = estimate[plane, y], np.float32(1 if plane == z - first else -LEAKED)
                for x in range(len(row)):
                    row[x] += factor * scratch[x] * rises[x]


@inlined
def _terms(
    own: Planes, before: Planes, after: Planes, noisy: Planes, previous: Planes, terms: Planes
) -> None:
    rises, squares, sizes, overlaps = terms[0].ravel(), terms[1].ravel(), terms[2].ravel(), terms[3].ravel()
    for i in range(len(own)):
        rises[i] = own[i] - min(max(own[i], min(before[i], after[i])), max(before[i], after[i]))
    for i in range(len(own)):
        squares[i], sizes[i], overlaps[i] = (
            rises[i] * rises[i],
            abs(rises[i]),
            rises[i] * (noisy[i] - previous[i]),
        )


@inlined
def _gains(sums: Planes, sigma: float, least: float, gains: Planes) -> None:
    totals, energies, sizes, overlaps = sums[0], sums[1], sums[2], sums[3]
    for x in range(len(totals)):
        energy = max(energies[x], least)
        sure = (energy + overlaps[x]) / (np.sqrt(energy) * sigma) - np.float32(FAINTEST)
        balance = abs(totals[x]) / (sizes[x] + np.float32(1e-6)) - np.float32(ONE_SIGNED[0])
        signed = balance / np.float32(ONE_SIGNED[1] - ONE_SIGNED[0])
        gain = np.float32(MOST) * _share(overlaps[x] / (energy * np.float32(MOST)))
        gains[x] = gain * _share(sure) * _share(signed) if energies[x] > least else 0


@inlined
def _share(value: float) -> float:
    return min(max(value, np.float32(0)), np.float32(1))  # type: ignore[return-value]


@inlined
def _any_above(values: Planes, least: float) -> bool:
    count = 0
    for x in range(len(values)):
        count += values[x] > least
    return count > 0


@inlined
def _box_row(plane: Planes, y: int, column_sums: Planes, sums: Planes) -> None:
    """Around a row of the tile. Not a running sum, whose rounding would depend on where the tile starts."""
    for x in range(len(column_sums)):
        total = np.float32(0)
        for dy in range(_HALO - RADIUS, _HALO + RADIUS + 1):
            total += plane[unsigned(y + dy), x]
        column_sums[x] = total
    for x in range(len(sums)):
        total = np.float32(0)
        for dx in range(_HALO - RADIUS, _HALO + RADIUS + 1):
            total += column_sums[x + dx]
        sums[x] = total
