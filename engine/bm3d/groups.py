"""Groups of alike patches: what matching finds, and filtering works on."""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.simd import Array

PATCH = 8
AREA = PATCH * PATCH
LARGEST_RADIUS = 22  # a larger one would take another bit of the distance for the rank, in matching's keys


class Groups(NamedTuple):
    shape: tuple[int, ...]
    """Of the plane that was searched."""
    rows: Array
    columns: Array
    """The references' top-left corners in it."""
    radius: int
    members: Array
    """(row, column, member): the rank of each one's offset, the most alike first. That is the reference."""
    sizes: Array
    """(row, column): how many members count. A power of two, or 0 to leave the group out."""
    weights: Array = np.empty((0, 0), np.float32)
    """(row, column), for aggregation. Without them, a group weighs one over the noise that is left in it."""


@cache
def ranked_offsets(radius: int) -> NDArray[np.intp]:
    """The search window's (dy, dx), nearest first."""
    window = product(range(-radius, radius + 1), repeat=2)
    return np.array(sorted(window, key=lambda offset: math.hypot(*offset)))
