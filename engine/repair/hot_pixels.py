"""Lone pixels far above or below their surroundings, and narrower than optics can draw."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

HALO = 5

SIGMAS = 5.0
_SHOULDER = 0.22
"""A spot 1.35 pixels wide at half its height raises its neighbours by this share of it. Wider ones stay."""
_MOST_HOT = 0.02
"""What more pixels than this share do is no defect, as with single photons on an EMCCD."""
_DISTANCE = np.maximum(*abs(np.indices((9, 9)) - 4)).ravel()

Floats = NDArray[np.floating[Any]]


def least_height(windows: Floats) -> float:
    """From a sample of (windows, y, x): what a hot pixel exceeds even where all around it is still.

    Where photons are rare, most pixels are alike, and this is the height of a few photons.
    """
    signed = _above_neighbours(windows)
    heights = abs(signed[np.isfinite(signed)])
    if not heights.any():
        return np.inf
    # A lone pixel also lowers each of its neighbours' heights, by a quarter of its own.
    step = np.median(heights) if np.mean(heights > 0) > 0.9 else np.quantile(heights[heights > 0], 0.9)
    is_lone = abs(_above_neighbours(np.sign(signed))) == 2
    common = (
        np.quantile(np.where(is_lone, abs(signed[..., 1:-1, 1:-1]), 0), 1 - _MOST_HOT) if is_lone.any() else 0
    )
    return max(SIGMAS * float(step), 2 * float(common))


def find_hot_pixels(plane: Floats, least: float, sigmas: float = SIGMAS) -> tuple[Any, Any, Floats]:
    """Their rows and columns within the halo, and the median of the neighbours of each."""
    heights = _above_neighbours(plane)
    rows, columns = np.nonzero(abs(heights[4:-4, 4:-4]) > least)
    around, rough = (
        sliding_window_view(values, (9, 9))[rows, columns].reshape(-1, 81)
        for values in (plane[1:-1, 1:-1], heights)
    )
    level, ground = (_median(around[:, distance == _DISTANCE]) for distance in (1, 2))
    # For white noise, the median height is three quarters of σ. Texture raises it, as it should.
    is_high = abs(around[:, 40] - level) > np.maximum(sigmas * _median(abs(rough)) / 0.754, least)
    rise = (around - ground[:, None]) * np.sign(around[:, 40] - level)[:, None]
    # Wherever a spot is centred, it raises a neighbour along both axes.
    shoulder = np.fmin(np.fmax(rise[:, 39], rise[:, 41]), np.fmax(rise[:, 31], rise[:, 49]))
    # On a line or a slope, several neighbours come near it. One may, as defects also come in pairs.
    is_near = rise[:, _DISTANCE == 1] > (rise[:, 40] - abs(around[:, 40] - level) / 2)[:, None]
    is_hot = is_high & (shoulder < _SHOULDER * rise[:, 40]) & (is_near.sum(axis=1) < 2)
    return rows[is_hot], columns[is_hot], level[is_hot]


def _above_neighbours(planes: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        sides = planes[..., 1:-1, :-2] + planes[..., 1:-1, 2:]
        return planes[..., 1:-1, 1:-1] - (sides + (planes[..., :-2, 1:-1] + planes[..., 2:, 1:-1])) / 4


def _median(values: Floats) -> Floats:
    """Of each row's valid values. It is many times faster than `nanmedian`."""
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), 1).mean(axis=1)
