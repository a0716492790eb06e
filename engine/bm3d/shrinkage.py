"""The transform across a group, and hard or Wiener shrinkage of each coefficient against its own noise."""

from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.groups import AREA, PATCH
from engine.bm3d.transforms import TRANSFORMS, Transform
from engine.jit import inlined
from engine.simd import LANES, Array, Buffer, Value, add_up, aligned_zeros, unrolled

_TINY = 1e-12  # keeps a coefficient of zero with a noise of zero, as in the DC term of a blank group


class Shrinkage(NamedTuple):
    """The arrays have a value for each 2-D coefficient, by (horizontal, vertical) frequency."""

    noise: Array
    """What its square is held against."""
    noise_but_dc: Array
    """The same for the group's sum, whose DC term is never shrunk, so that brightness is kept."""
    inverse_gain: Array
    variance: Array
    """Its noise variance under a normalised transform."""
    sharpness: float
    """Bends Wiener's factors towards 0 and 1. A small pilot coefficient is most often leftover noise."""


def shrinkage_for(transform: Transform, covariance: Array, multiple: float, sharpness: float) -> Shrinkage:
    """Shrinkage against `multiple` times the σ that noise of this autocovariance has in each coefficient."""
    basis, gains, reach = transform.matrix(PATCH), transform.gains(PATCH), len(covariance) // 2
    autocorrelations = np.pad([np.correlate(row, row, "full") for row in basis], [(0, 0), (reach, reach)])
    lags = autocorrelations[:, PATCH - 1 : PATCH + 2 * reach]
    norms = np.outer(lags[:, reach], lags[:, reach])
    # An estimated covariance can give a frequency no noise, or less. Weights must stay finite.
    variance = np.maximum(np.einsum("ux,yx,vy->uv", lags, covariance, lags) / norms, 1e-6)
    noise = variance * norms * multiple**2
    tables = aligned_zeros((4, PATCH, PATCH))
    tables[:] = noise, noise, 1 / np.outer(gains, gains), variance
    tables[1, 0, 0] = 0
    return Shrinkage(*tables, sharpness=float(sharpness))  # type: ignore[misc]


@inlined
def shrink(
    group: Array, pilot: Array, size: int, shrinkage: Shrinkage, largest: int, wiener: bool, transform: str
) -> float:
    """Shrink the first `size` patches of `group` in place, and return the noise variance left in them."""
    left = np.float32(0)
    for at in range(0, AREA, LANES):
        # Each size is its own straight-line code. Those above `largest` are dropped when compiling.
        if largest >= 32 and size == 32:
            left += _shrink(group, pilot, shrinkage, at, 32, wiener, transform)
        elif largest >= 16 and size == 16:
            left += _shrink(group, pilot, shrinkage, at, 16, wiener, transform)
        elif size == 8:
            left += _shrink(group, pilot, shrinkage, at, 8, wiener, transform)
        elif size == 4:
            left += _shrink(group, pilot, shrinkage, at, 4, wiener, transform)
        elif size == 2:
            left += _shrink(group, pilot, shrinkage, at, 2, wiener, transform)
        else:
            left += _shrink(group, pilot, shrinkage, at, 1, wiener, transform)
    return left  # type: ignore[return-value]


@unrolled
def _shrink(
    group: Buffer, pilot: Buffer, shrinkage: Any, at: int, size: int, wiener: bool, name: str
) -> Value:
    """Filter one vector of 2-D coefficients through the whole group."""
    transform = TRANSFORMS[name]
    norms, gains = np.square(transform.matrix(size)).sum(axis=1), transform.gains(size)
    noise, noise_but_dc, inverse_gain, variance = (table.load(at) for table in shrinkage[:4])
    noisy = transform.forward([group.load(at + k * AREA) for k in range(size)])
    signal = transform.forward([pilot.load(at + k * AREA) for k in range(size)]) if wiener else noisy
    shrunk, squared_factors = [], []
    for k in range(size):
        energy, level = signal[k] * signal[k] + _TINY, (noise if k else noise_but_dc) * norms[k]
        if wiener:
            factor = energy / (energy + level)
            factor += (factor - 1) * factor * (factor * (shrinkage.sharpness * -2) + shrinkage.sharpness)
        else:
            factor = energy.full(1).where(energy > level, 0)
        shrunk.append(noisy[k] * factor * (inverse_gain * (1 / gains[k])))
        squared_factors.append(factor * factor if wiener else factor)
    for k, coefficients in enumerate(transform.backward(shrunk)):
        group.store(at + k * AREA, coefficients)
    return (add_up(squared_factors) * variance).total()
