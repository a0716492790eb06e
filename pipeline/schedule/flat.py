"""Blank areas: where all that a stage can see of a plane is one value, its estimate is exactly that value.

A kernel would return it too, but for rounding that varies from pixel to pixel. The rule is applied to each
pixel, not only to whole tiles, so that skipping a blank tile gives the same bits as any other tiling.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.stage import Planes, Stack, StackNoise, StackStage, Tile


def is_constant(planes: NDArray[Any]) -> bool:
    """Whether each plane of (..., y, x) holds one value. The first row settles it for most images."""
    corner = planes[..., :1, :1]
    return bool((planes[..., :1, :] == corner).all() and (planes == corner).all())


def estimate(stage: StackStage, inputs: Sequence[Stack], tile: Tile, noise: StackNoise) -> Stack:
    """Call the stage on the noisy planes and any earlier estimate, unless the whole tile is flat."""
    noisy, previous = inputs[0], inputs[1] if len(inputs) > 1 else None
    halo, first = stage.halo, tile.first_plane(stage.depth_halo)
    planes = range(first, first + len(tile.planes))
    if not _may_be_flat(noisy[:, first : planes.stop], halo):
        return stage.on_stack(noisy, previous, tile, noise)
    found = [_flat_pixels(noisy[:, z], None if previous is None else previous[:, z], halo) for z in planes]
    flat = np.array([np.zeros(tile.shape, bool) if flat is None else flat for flat in found])
    centre = noisy[:, first : planes.stop, halo:-halo, halo:-halo]
    return centre if flat.all() else np.where(flat, centre, stage.on_stack(noisy, previous, tile, noise))


def blank(block: NDArray[Any], halo: int) -> NDArray[np.bool_]:
    """Where (stacks, channels, planes, y, x) holds one value throughout the halo, without that halo."""
    stacks, _, planes, height, width = block.shape
    found = np.zeros((stacks, 1, planes, height - 2 * halo, width - 2 * halo), bool)
    for stack, z in np.ndindex(stacks, planes):
        if (flat := _flat_pixels(block[stack, :, z], None, halo)) is not None:
            found[stack, 0, z] = flat
    return found


def _flat_pixels(noisy: Planes, previous: Planes | None, halo: int) -> NDArray[np.bool_] | None:
    """Where both inputs are one and the same value throughout the halo, or None if that is nowhere."""
    side = 2 * halo + 1
    if not _may_be_flat(noisy, halo):
        return None
    flat_rows = _all_along(_like_next(noisy), side - 1)
    if previous is not None:
        flat_rows &= _all_along((previous == noisy).all(axis=0), side)
    flat_column = _all_along(_like_next(noisy[:, :, halo:-halo].swapaxes(1, 2)), side - 1).T
    return _all_along(flat_rows.T, side).T & flat_column


def _may_be_flat(planes: Planes, halo: int) -> bool:
    """Every window crosses one of a few rows, so a look at those dismisses a noisy tile."""
    return halo > 0 and bool(_all_along(_like_next(planes[..., :: 2 * halo + 1, :]), 2 * halo).any())


def _like_next(planes: Planes) -> NDArray[np.bool_]:
    return np.asarray((planes[..., 1:] == planes[..., :-1]).all(axis=0))


def _all_along(flags: NDArray[np.bool_], length: int) -> NDArray[np.bool_]:
    """For each window of this length along the last axis, whether all its flags are set."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags, covered = flags[..., step:] & flags[..., :-step], covered + step
    return flags
