"""A sample cut into 8×8 blocks, and the choice of those that hold the least besides noise.

Choosing blocks for their low energy and then measuring that energy would read the noise too low. So the DCT
coefficients are split like a chessboard, and each half is measured where the other half is quiet. The halves
are the even and the odd part of the block, which are uncorrelated in any stationary noise.
"""

from dataclasses import dataclass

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
    overlap: int
    """How many blocks cover each pixel."""

    def __len__(self) -> int:
        return len(self.mean)

    def around(self, values: Floats) -> Floats:
        """The mean of a value over each block's neighbours. The median stands in for one that is missing."""
        return np.append(values, np.median(values))[self.neighbours].mean(axis=1)

    def busyness(self, power: Floats, weights: Floats) -> Floats:
        """(2, blocks): for each half, the weighted power of the other half and of the neighbours."""
        own = np.array([weighted_mean(power, weights * half) for half in HALVES])
        return own[::-1] + self.around(own.mean(axis=0))


def weighted_mean(power: Floats, weights: Floats) -> Floats:
    # einsum, because BLAS may round differently with the number of threads.
    return np.einsum("bk,k->b", power, weights / weights.sum())


def cut_blocks(windows: Floats) -> Blocks | None:
    """The blocks of (windows, y, x) that are wholly valid and not blank, or None if they are too few."""
    # In a small sample they overlap. Odd steps meet every phase of a periodic pattern, such as JPEG's grid.
    step = next((s for s in (9, 5) if np.isfinite(windows).sum() >= _ENOUGH_BLOCKS * s * s), 3)
    windows = np.pad(
        windows, [(0, 0), *((0, max(SIDE - n, 0)) for n in windows.shape[1:])], constant_values=np.nan
    )
    grid = sliding_window_view(windows, (SIDE, SIDE), axis=(1, 2))[:, ::step, ::step]
    pixels = grid.reshape(*grid.shape[:3], SIDE * SIDE)
    spread = np.ptp(pixels, axis=-1)
    usable, reach = spread > 0, -(-SIDE // step)
    # Blocks beside a blank area are partly blank. But where photons are rare, blank blocks are everywhere.
    inland = usable & ~_beside(spread == 0, reach, False).any(axis=-1)
    if inland.sum() > usable.sum() / 2:
        usable = inland
    overlap = round((SIDE / step) ** 2)
    if usable.sum() < _FEWEST_BLOCKS * overlap:
        return None
    index = np.where(usable, np.cumsum(usable).reshape(usable.shape) - 1, -1)
    pixels = pixels[usable]
    mean = pixels.mean(axis=1)
    coefficients = DCT @ (pixels - mean[:, None]).reshape(-1, SIDE, SIDE) @ DCT.T
    power = coefficients.reshape(-1, SIDE * SIDE)[:, 1:] ** 2
    clipped = np.array([(pixels == end).mean(axis=1) for end in (pixels.min(), pixels.max())])
    return Blocks(pixels, mean, power, clipped, _beside(index, reach, -1)[usable], overlap)


def _beside(grid: NDArray[np.generic], reach: int, outside: int) -> NDArray[np.intp]:
    padded = np.pad(grid, [(0, 0), (reach, reach), (reach, reach)], constant_values=outside)
    before, level, after = slice(-2 * reach), slice(reach, -reach), slice(2 * reach, None)
    sides = [(before, level), (after, level), (level, before), (level, after)]
    return np.stack([padded[:, rows, columns] for rows, columns in sides], axis=-1).astype(np.intp)
