"""Groups of alike patches: what matching finds, and filtering works on."""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.simd import Array, Buffer, Value, add_up, unrolled

PATCH = 8
AREA = PATCH * PATCH
LARGEST_GROUP = 32
LARGEST_RADIUS = 22  # a larger one would take another bit of the distance for the rank, in matching's keys


class Window(NamedTuple):
    """The shape of a patch, and how far from a reference its group is looked for."""

    radius: int
    depth_radius: int = 0
    depth: int = 1
    """The planes in a patch."""


class Groups(NamedTuple):
    shape: tuple[int, ...]
    """Of the (planes, y, x) that were searched."""
    layers: Array
    rows: Array
    columns: Array
    """The references' first corners in it."""
    window: Window
    members: Array
    """(layer, row, column, member): the rank of each one's offset, from the reference to the least alike."""
    sizes: Array
    """(layer, row, column): how many members count. A power of two, or 0 to leave the group out."""
    weights: Array = np.empty((0, 0, 0), np.float32)
    """The same, for aggregation. Without them, a group weighs one over the noise that is left in it."""


@cache
def ranked_offsets(radius: int) -> NDArray[np.intp]:
    """The (dy, dx) of a search window in one plane, nearest first."""
    return ranked_steps(Window(radius))[:, 1:]


@cache
def ranked_steps(window: Window) -> NDArray[np.intp]:
    """The search window's (dz, dy, dx), nearest first."""
    spans = (range(-reach, reach + 1) for reach in (window.depth_radius, window.radius, window.radius))
    return np.array(sorted(product(*spans), key=lambda offset: math.hypot(*offset)))


@unrolled
def patch_distance(plane: Buffer, a: int, b: int, stride: int) -> Value:
    """The sum of squared differences between the patches with these corners."""
    differences = [
        plane.load(a + stride * y, PATCH) - plane.load(b + stride * y, PATCH) for y in range(PATCH)
    ]
    return add_up([d * d for d in differences]).total()
