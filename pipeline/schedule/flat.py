"""Blank areas: where all that a stage can see is one value, its estimate is exactly that value.

A kernel would return it too, but for rounding that varies from pixel to pixel. The rule is applied to each
pixel, not only to whole tiles, so that skipping a blank tile gives the same bits as any other tiling.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.stage import Covariance, Planes, Stage, Tile


def is_constant(planes: NDArray[Any]) -> bool:
    """Whether each plane of (..., y, x) holds one value. The first row settles it for most images."""
    corner = planes[..., :1, :1]
    return bool((planes[..., :1, :] == corner).all() and (planes == corner).all())


def estimate(
    stage: Stage, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance
) -> Planes:
    """Call the stage, unless the whole tile is flat."""
    flat = _flat_pixels(noisy, previous, stage.halo)
    if flat is None:
        return stage(noisy, previous, tile, covariance)
    centre = noisy[:, stage.halo : -stage.halo, stage.halo : -stage.halo]
    return centre if flat.all() else np.where(flat, centre, stage(noisy, previous, tile, covariance))


def blank(block: NDArray[Any], halo: int) -> NDArray[np.bool_]:
    """Where (planes, channels, y, x) holds one value throughout the halo, as (planes, 1, y, x) without it."""
    nowhere = np.zeros([length - 2 * halo for length in block.shape[2:]], bool)
    found = (_flat_pixels(planes, None, halo) for planes in block)
    return np.stack([nowhere if flat is None else flat for flat in found])[:, None]


def _flat_pixels(noisy: Planes, previous: Planes | None, halo: int) -> NDArray[np.bool_] | None:
    """Where both inputs are one and the same value throughout the halo, or None if that is nowhere."""
    side = 2 * halo + 1
    # Every window crosses one of these rows, so a noisy tile is dismissed after a look at a few of them.
    if not halo or not _all_along(_like_next(noisy[:, ::side]), side - 1).any():
        return None
    flat_rows = _all_along(_like_next(noisy), side - 1)
    if previous is not None:
        flat_rows &= _all_along((previous == noisy).all(axis=0), side)
    flat_column = _all_along(_like_next(noisy[:, :, halo:-halo].swapaxes(1, 2)), side - 1).T
    return _all_along(flat_rows.T, side).T & flat_column


def _like_next(planes: Planes) -> NDArray[np.bool_]:
    return np.asarray((planes[..., 1:] == planes[..., :-1]).all(axis=0))


def _all_along(flags: NDArray[np.bool_], length: int) -> NDArray[np.bool_]:
    """For each window of this length along the last axis, whether all its flags are set."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags, covered = flags[..., step:] & flags[..., :-step], covered + step
    return flags
