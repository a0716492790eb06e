"""Tests that drop a candidate before it is weighed. Each wraps a shape, whose distance it makes infinite.

The papers screen to save time. A vector is done only when all its lanes are, so here they only cost some.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, vectors
from engine.nlm.boxes import ROWS, sum_across, sum_down
from engine.nlm.distances import Tapered, squared_difference
from engine.nlm.offsets import Offsets, chi_square_fit
from engine.simd import Array, Value, add_up, aligned_zeros, unrolled
from engine.stage import Covariance, window_of

_COSINE_SQUARED = 0.5
"""Of the widest angle between the gradients of a match: 45°."""


class PartialDistance(NamedTuple):
    """From the middle outwards, each square's distance must be within a bound (Vignesh, Oh and Kuo, 2010)."""

    whole: Tapered
    bands: Array
    bounds: Array
    """(offset, square), for the squares that are smaller than the patch."""

    def start(self, block: Any, y: int, x: int, shift: int, patch: int, channels: int) -> None:
        self.whole.start(block, y, x, shift, patch, channels)
        block = block._replace(band=self.bands)
        for n in range(patch // 2):
            sum_down(
                block, lambda at: squared_difference(block, at, shift, channels), y, x, 2 * n + 1, band=n
            )

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        distance, squares = self.whole.distance(block, i, y, row, x, shift, *sizes), sizes[0] // 2
        for n in range(squares):
            partial = sum_across(block._replace(band=self.bands), row + n * ROWS, x, 2 * n + 1)
            distance = _dropped(distance, partial > self.bounds[i * squares + n])
        return distance


class MeanGradient(NamedTuple):
    """Means must be near, and clear gradients must point the same way (Mahmoudi and Sapiro, 2005)."""

    whole: Tapered
    features: Array
    """Three planes: the sum of each patch's first channel, and its slopes down and across if clear."""
    limits: Array
    """Squared: the most that two sums may differ, and the least gradient that is clear."""

    def start(self, *arguments: Any) -> None:
        self.whole.start(*arguments)

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        features: Any = self.features
        at = (y + row) * block.stride + x
        (a, ay, ax), (b, by, bx) = (
            [features.load(start + block.plane_size * n) for n in range(3)] for start in (at, at + shift)
        )
        dot, lengths = ay * by + ax * bx, (ay * ay + ax * ax) * (by * by + bx * bx)
        askew = lengths * _COSINE_SQUARED > dot * dot.maximum(0)
        apart = a.squared_distance(b) > self.limits[0]
        return _dropped(self.whole.distance(block, i, y, row, x, shift, *sizes), apart | askew)


def _dropped(distance: Value, where: Value) -> Value:
    return distance.full(np.inf).where(where, distance)


def by_partial_distance(
    whole: Tapered, block: Block, covariance: Covariance, offsets: Offsets, tolerance: float
) -> PartialDistance:
    """Two noisy copies pass a bound as seldom as a normal variable passes `tolerance` deviations."""
    laws = [chi_square_fit(covariance, offsets, side) for side in range(1, len(whole.taps), 2)]
    bounds = np.column_stack([scale * chdtri(freedom, ndtr(-tolerance)) for scale, freedom in laws])
    bands = aligned_zeros((len(laws) * ROWS + 1, block.stride))
    return PartialDistance(whole, bands, bounds.astype(np.float32))


def by_mean_and_gradient(
    whole: Tapered, block: Block, covariance: Covariance, tolerance: float
) -> MeanGradient:
    """Both limits are `tolerance` times the RMS that noise alone gives, in patches that share none of it."""
    side = len(whole.taps)
    points = np.array(Tapered.points(side))
    between = window_of(covariance[0], side)[*(points[:, None] - points + side).T]
    variances = [2 * between.sum(), np.trace(points.T @ between @ points)]
    limits = tolerance**2 * np.array(variances, np.float32)
    return MeanGradient(whole, aligned_zeros((3, *block.totals.shape)), limits)


@inlined
def describe(block: Block, test: MeanGradient, box: Box, patch: int) -> None:
    """Find the features of the patches around the pixels of the box."""
    for y in range(box.top, box.bottom):
        for x in vectors(box, 0):
            _describe(block, test, y * block.stride + x, patch)


@unrolled
def _describe(block: Any, test: Any, at: int, patch: int) -> None:
    values = {(y, x): block.pixels.load(at + block.stride * y + x) for y, x in Tapered.points(patch)}
    down, across = (add_up([value * point[axis] for point, value in values.items()]) for axis in (0, 1))
    clear = down * down + across * across > test.limits[1]
    for n, feature in enumerate([add_up([*values.values()]), down.where(clear, 0), across.where(clear, 0)]):
        test.features.store(at + block.plane_size * n, feature)
