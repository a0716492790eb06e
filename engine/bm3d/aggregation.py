"""The weighted mean of all the estimates of a pixel, under a Kaiser window."""

from typing import NamedTuple

import numpy as np

from engine.bm3d.matching import PATCH
from engine.jit import kernel
from engine.simd import LANES, Array, Buffer, add_up, unrolled

KAISER = np.kaiser(PATCH, 2.0)


class Totals(NamedTuple):
    """Two planes of one shape."""

    sums: Array
    """The patches, times their weights and the window."""
    weights: Array
    """Each patch's weight, at its top-left corner alone. The window is applied once, in `weighted_mean`."""


@kernel
def weighted_mean(totals: Totals, margin: int, mean: Array) -> None:
    """Fill `mean` with what lies `margin` (a patch or more) inside the planes. They are used up."""
    height, width = mean.shape
    stride = totals.sums.shape[1]
    corner = margin * stride + margin
    # Backwards, so that each pass reads only what it has not yet replaced.
    for step, first in ((1, corner - (PATCH - 1) * stride), (stride, corner)):
        for at in range(corner + height * stride - LANES, first - LANES, -LANES):
            _spread(totals.weights, at, step)
    for y in range(height):
        sums, weights = totals.sums[margin + y, margin:], totals.weights[margin + y, margin:]
        for x in range(width):
            mean[y, x] = sums[x] / weights[x]


@unrolled
def _spread(weights: Buffer, at: int, step: int) -> None:
    weights.store(at, add_up([weights.load(at + step * -i) * tap for i, tap in enumerate(KAISER)]))
