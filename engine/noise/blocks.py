"""A sample cut into 8×8 blocks, and the choice of those that hold the least besides noise.

Choosing blocks for their low energy and then measuring that energy would read the noise too low. So the DCT
coefficients are split like a chessboard, and each half is measured where the other half is quiet. The halves
are the even and the odd part of the block, which are uncorrelated in any stationary noise.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from engine.noise.curve import Floats

SIDE = 8
DCT = np.cos(np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5) * np.pi / SIDE) / 2
DCT[0] /= np.sqrt(2)
_ODD = (np.add.outer(np.arange(SIDE), np.arange(SIDE)) % 2 == 1).ravel()[1:]
HALVES = np.array([_ODD, ~_ODD])
"""Which of the 63 coefficients after the DC term belong to each half."""
RADIUS = np.hypot(*np.indices((SIDE, SIDE))).ravel()[1:]
"""How high the frequency of each is."""
_FEWEST_BLOCKS, _ENOUGH_BLOCKS = 24, 10_000

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Blocks:
    pixels: Floats
    """(blocks, 64)"""
    mean: Floats
    power: Floats
    """(blocks, 63): the squared DCT coefficients, without the DC term."""
    clipped: Floats
    """(2, blocks): the share of pixels at the lowest value of all blocks, and at the highest."""
    neighbours: Indices
    """(blocks, 4): the blocks that touch each side, or -1."""
    corners: Indices
    """(blocks, 3): each one's window, and its top row and left column there."""
    overlap: int
    """How many blocks cover each pixel."""

    def __len__(self) -> int:
        return len(self.mean)

    def with_pixels(self, pixels: Floats) -> "Blocks":
        """The same blocks, after a change of their values that keeps their order."""
        mean, power = _mean_and_power(pixels)
        return replace(self, pixels=pixels, mean=mean, power=power)

    def around(self, values: Floats) -> Floats:
        """The mean of a value over each block's neighbours. The median stands in for one that is missing."""
        return np.append(values, np.median(values))[self.neighbours].mean(axis=1)

    def busyness(self, variance: Floats, weights: Floats) -> Floats:
        """(2, blocks): for each half, the weighted power of the other half and of the neighbours."""
        own = np.array([weighted_mean(self.power, weights * half) for half in HALVES]) / variance
        return own[::-1] + self.around(own.mean(axis=0))


def extremes(pixels: NDArray[Any]) -> tuple[float, float]:
    """The lowest and the highest valid pixel, or NaN."""
    lowest, highest = (float(end.reduce(pixels, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax))
    return lowest, highest


def weighted_mean(power: Floats, weights: Floats, unit: Floats | float = 1.0) -> Floats:
    """Of each block's power, taken in a `unit` for each coefficient."""
    # einsum, because BLAS may round differently with the number of threads.
    return np.einsum("bk,k->b", power, weights / weights.sum() / unit)


def cut_blocks(windows: Floats) -> Blocks | None:
    """The blocks of (windows, y, x) that are wholly valid and not blank, or None if they are too few."""
    # In a small sample they overlap. Odd steps meet every phase of a periodic pattern, such as JPEG's grid.
    # Blocks from many places are worth more than those of one.
    valid, enough = np.count_nonzero(np.isfinite(windows)), _ENOUGH_BLOCKS // (3 if len(windows) > 64 else 1)
    step = next((s for s in (9, 5) if valid >= enough * s * s), 3)
    if min(windows.shape[1:]) < SIDE:
        return None
    grid = sliding_window_view(windows, (SIDE, SIDE), axis=(1, 2))[:, ::step, ::step]
    pixels = grid.reshape(*grid.shape[:3], SIDE * SIDE)
    lowest, highest = pixels.min(axis=-1), pixels.max(axis=-1)
    spread = highest - lowest
    usable, reach = spread > 0, -(-SIDE // step)
    # Blocks beside a blank area are partly blank. But where photons are rare, blank blocks are everywhere.
    inland = usable & ~_beside(spread == 0, reach, False).any(axis=-1)
    if inland.sum() > usable.sum() / 2:
        usable = inland
    usable &= ~_with_stuck_pixel(pixels, spread, usable)
    overlap = round((SIDE / step) ** 2)
    if usable.sum() < _FEWEST_BLOCKS * overlap:
        return None
    index = np.where(usable, np.cumsum(usable).reshape(usable.shape) - 1, -1)
    pixels = pixels[usable]
    ends = lowest[usable].min(), highest[usable].max()
    clipped = np.array([np.count_nonzero(pixels == end, axis=1) / SIDE**2 for end in ends])
    neighbours, corners = _beside(index, reach, -1)[usable], np.argwhere(usable) * np.array([1, step, step])
    return Blocks(pixels, *_mean_and_power(pixels), clipped, neighbours, corners, overlap)


def _mean_and_power(pixels: Floats) -> tuple[Floats, Floats]:
    mean = pixels.mean(axis=1)
    coefficients = DCT @ (pixels - mean[:, None]).reshape(-1, SIDE, SIDE) @ DCT.T
    return mean, coefficients.reshape(-1, SIDE * SIDE)[:, 1:] ** 2


def _with_stuck_pixel(pixels: Floats, spread: Floats, usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Blocks whose range is far above the usual, and nearly all due to a pixel or two.

    One such pixel has the flat spectrum of noise, and lifts its block into a level of brightness of its own.
    """
    stuck = usable & (spread > 3 * np.median(spread[usable])) if usable.any() else usable
    ranked = np.sort(pixels[stuck], axis=-1)
    inner = ranked[:, -3] - ranked[:, 2]
    stuck[stuck] = (spread[stuck] > 6 * inner) & (inner > 0)
    return stuck


def _beside(grid: NDArray[np.generic], reach: int, outside: int) -> NDArray[np.intp]:
    padded = np.pad(grid, [(0, 0), (reach, reach), (reach, reach)], constant_values=outside)
    before, level, after = slice(-2 * reach), slice(reach, -reach), slice(2 * reach, None)
    sides = [(before, level), (after, level), (level, before), (level, after)]
    return np.stack([padded[:, rows, columns] for rows, columns in sides], axis=-1).astype(np.intp)
