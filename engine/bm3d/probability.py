"""Probabilistic aggregation weights (Sharifymoghaddam, 2015, chapter 4).

A group weighs as much as it is likely to be copies of one patch: the geometric mean, over its members, of the
χ² density of their distance from the reference in the noisy image.
"""

import math

import numpy as np

from engine.bm3d.groups import AREA, PATCH, Groups, patch_distance, ranked_offsets
from engine.jit import kernel
from engine.simd import Array
from engine.stage import window_of

_LEAST = -60.0
"""As a logarithm. Where no group is at all likely, they count alike and float32 still holds them."""


def group_probabilities(noisy: Array, groups: Groups, covariance: Array) -> Array:
    """The weight of each group, whose patches lie in one plane."""
    if noisy.shape != groups.shape:
        raise ValueError("the groups belong to a plane of another shape")
    radius = groups.window.radius
    dy, dx = ranked_offsets(radius).T
    shared = window_of(covariance, radius)[radius + dy, radius + dx]
    # Patches that overlap have distances that vary more, as a χ² with fewer degrees of freedom would.
    overlap = np.maximum(PATCH - abs(dy), 0) * np.maximum(PATCH - abs(dx), 0)
    overlap[0] = 0
    freedom = AREA / (1 + overlap / (2 * AREA))
    scale = freedom / AREA / (2 * np.maximum(shared[0] - shared, shared[0] / 100))
    constant = np.array([-half * math.log(2) - math.lgamma(half) for half in freedom / 2])
    weights = np.empty(groups.sizes.shape, np.float32)
    _weigh(noisy, groups, dy * noisy.shape[2] + dx, scale, freedom, constant, weights)
    return weights


@kernel
def _weigh(
    noisy: Array, groups: Groups, steps: Array, scale: Array, freedom: Array, constant: Array, weights: Array
) -> None:
    _, height, stride = noisy.shape
    for layer, row, column in np.ndindex(weights.shape):
        corner = (groups.layers[layer] * height + groups.rows[row]) * stride + groups.columns[column]
        size, total = int(groups.sizes[layer, row, column]), 0.0
        for k in range(size):
            rank = groups.members[layer, row, column, k]
            distance = patch_distance(noisy, corner, corner + steps[rank], stride)
            # The reference has no distance from itself, and takes the mean of the distribution.
            x = max(distance * scale[rank], 1e-3) if k else AREA
            total += constant[rank] + (freedom[rank] / 2 - 1) * math.log(np.float32(x)) - x / 2
        weights[layer, row, column] = math.exp(max(total / size, _LEAST))
