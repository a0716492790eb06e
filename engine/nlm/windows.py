"""The mean over a square around each pixel, for the stages that blend several estimates."""

import numpy as np

from engine.jit import kernel
from engine.simd import Array


@kernel
def window_means(plane: Array, reach: int) -> Array:
    """In float64, without a rim of `reach`. A pixel is summed in one order, wherever the tile starts."""
    side = 2 * reach + 1
    means, columns = np.zeros((len(plane) - 2 * reach, plane.shape[1] - 2 * reach)), np.empty(plane.shape[1])
    for y in range(len(means)):
        columns[:] = 0
        for dy in range(side):
            for x in range(len(columns)):
                columns[x] += plane[y + dy, x]
        for dx in range(side):
            shifted = columns[dx:]
            for x in range(means.shape[1]):
                means[y, x] += shifted[x] * (1 / side**2)
    return means
