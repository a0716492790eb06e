"""Counts so sparse that most pixels are empty. The flattest blocks then hold nothing, so all are measured."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.curve import Floats

_EMPTY = 0.55
"""Of the neighbours of the pixels that caught something. For even light, that is 0.6 counts a pixel."""


def is_sparse(windows: NDArray[Any], floor: float) -> bool:
    """Whether the pixels above `floor` are mostly alone along both axes, and the rest are at it."""
    lit, empty = windows > floor, windows == floor
    if not 0 < np.count_nonzero(lit) <= np.count_nonzero(empty):
        return False
    for axis in (axis for axis in (1, 2) if windows.shape[axis] > 1):
        here, there = (np.moveaxis(flags, axis, 0) for flags in (lit, empty))
        alone, paired = (np.count_nonzero(here[1:] & other[:-1]) for other in (there, here))
        if alone <= _EMPTY * (alone + paired):
            return False
    return True


def measure_sparse(windows: Floats) -> tuple[float, float]:
    """The gain and the mean, with the floor at 0. Events of any size vary in proportion to their mean."""
    # The very brightest may be stuck pixels.
    windows = np.where(windows <= 20 * np.median(windows[windows > 0]), windows, np.nan)
    steps = np.concatenate([np.diff(windows, axis=axis).ravel() for axis in (1, 2)])
    mean = float(np.nanmean(windows))
    return float(np.nanmean(steps**2)) / 2 / mean, mean
