"""The offsets of a search window, and how far apart two patches of pure noise are at each."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from engine.simd import Array
from engine.stage import Covariance, window_of


class Offsets(NamedTuple):
    """One of each opposite pair, as the distance from a to b is that from b to a."""

    dy: Array
    dx: Array


def make_offsets(radius: int) -> Offsets:
    window = product(range(radius + 1), range(-radius, radius + 1))
    return Offsets(*np.array([offset for offset in window if offset > (0, 0)]).T.copy())


def offset_count(radius: int) -> int:
    return 2 * radius * (radius + 1)


def total_variance(covariance: Covariance) -> float:
    """σ², added up over the channels as the squared differences are."""
    return float(window_of(covariance.sum(axis=0), 0)[0, 0])


def expected_square(covariance: Covariance, offsets: Offsets) -> Array:
    """Two pixels of pure noise differ by 2σ², less what the noise has in common at their offset."""
    radius = np.abs(offsets).max()
    shared = window_of(covariance.sum(axis=0), radius)
    return np.asarray(2 * (shared[radius, radius] - shared[radius + offsets.dy, radius + offsets.dx]))


def chi_square_fit(covariance: Covariance, offsets: Offsets, patch: int) -> tuple[Array, Array]:
    """The scale and the degrees of freedom of the χ² law with the mean and variance of a distance in noise.

    For white noise they are those of Sharifymoghaddam (2015, eq. 3.7), which allow for overlap.
    """
    radius, lags = np.abs(offsets).max(), np.arange(1 - patch, patch)
    pairs = np.outer(patch - abs(lags), patch - abs(lags))  # of a patch's pixels, at each lag
    variance = 0
    for channel in covariance:
        around = sliding_window_view(window_of(channel, radius + patch - 1), pairs.shape)
        ahead, behind = (around[radius + sign * offsets.dy, radius + sign * offsets.dx] for sign in (1, -1))
        variance += 2 * (pairs * (2 * around[radius, radius] - ahead - behind) ** 2).sum(axis=(1, 2))
    # Noise that is the same at an offset has no law there. With the floors, only a copy gets weight there.
    floor = 1e-3 * total_variance(covariance)
    mean = patch**2 * np.maximum(expected_square(covariance, offsets), floor)
    scale = np.maximum(variance / (2 * mean), floor)
    return scale, mean / scale


def fit_bytes(radius: int, patch: int) -> int:
    """What `chi_square_fit` allocates, at most."""
    return 6 * 8 * offset_count(radius) * (2 * patch - 1) ** 2
