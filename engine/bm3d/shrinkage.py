"""The transform across a group, and the shrinkage of each coefficient against its own noise.

A law is a named tuple whose methods are unrolled into the kernel. The paper's are here, and the learned ones
in `learned.py`. A group of patches that span planes is shrunk as one group for each frequency across them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.groups import AREA, PATCH
from engine.bm3d.transforms import TRANSFORMS, Transform
from engine.jit import inlined
from engine.powers import exp2
from engine.simd import LANES, Array, Value, add_up, aligned_zeros, unrolled
from engine.stage import Covariance, StackNoise

_TINY = 1e-12  # keeps a coefficient of zero with a noise of zero, as in the DC term of a blank group


class Spectrum(NamedTuple):
    """The noise in each coefficient of a patch, by frequency: across planes, horizontal, vertical."""

    noise: Array
    """What its square is held against."""
    shrunk: Array
    """0 for the DC term of the group's sum, which stays as it is so that brightness is kept. Else 1."""
    inverse_gain: Array
    variance: Array
    """Under a normalised transform."""


class Group(NamedTuple):
    """Each (frequency across planes, member, 2-D coefficient)."""

    noisy: Array
    pilot: Array


class Hard(NamedTuple):
    unused: int = 0

    def shrink(self, noisy: Value, pilot: Value, level: Value) -> tuple[Value, Value]:
        """The shrunk coefficients, and the share of their noise that is left."""
        factor = noisy.full(1).where(noisy * noisy + _TINY > level, 0)
        return noisy * factor, factor


class Sigmoid(NamedTuple):
    """A smooth step in place of the hard one: a logistic curve that is ½ at the threshold."""

    steepness: float

    def shrink(self, noisy: Value, pilot: Value, level: Value) -> tuple[Value, Value]:
        one, ratio = noisy.full(1), ((noisy * noisy + _TINY) / level.maximum(_TINY**2)).root()
        factor = one / (exp2((one - ratio) * self.steepness * math.log2(math.e)) + 1)
        return noisy * factor, factor * factor


class Wiener(NamedTuple):
    sharpness: float
    """Bends the factors towards 0 and 1. A small pilot coefficient is most often leftover noise."""

    def shrink(self, noisy: Value, pilot: Value, level: Value) -> tuple[Value, Value]:
        energy, sharpness = pilot * pilot + _TINY, self.sharpness
        factor = energy / (energy + level)
        factor += (factor - 1) * factor * (factor * (sharpness * -2) + sharpness)
        return noisy * factor, factor * factor


def spectrum_of(
    transform: Transform, noise: StackNoise, channel: int, depth: int, multiple: float
) -> Spectrum:
    """For shrinkage against `multiple` times the σ that the noise has in each coefficient."""
    variance, norms = _in_plane(transform, noise.covariance[channel])
    across, planes = TRANSFORMS["dct"].matrix(depth), np.arange(depth)
    lengths = np.square(across).sum(axis=1)
    shared = np.einsum("ua,ab,ub->u", across, noise.between(planes - planes[:, None]), across) / lengths
    variance = np.multiply.outer(np.maximum(shared, 0.05), variance)
    gains = np.multiply.outer(TRANSFORMS["dct"].gains(depth), np.outer(*[transform.gains(PATCH)] * 2))
    tables = aligned_zeros((4, depth, PATCH, PATCH))
    tables[:] = variance * np.multiply.outer(lengths, norms) * multiple**2, gains > 0, 1 / gains, variance
    tables[1, 0, 0, 0] = 0
    return Spectrum(*tables)


def _in_plane(transform: Transform, covariance: Covariance) -> tuple[Array, Array]:
    """The variance of each 2-D coefficient under the normalised transform, and the squared norms."""
    basis, reach = transform.matrix(PATCH), len(covariance) // 2
    autocorrelations = np.pad([np.correlate(row, row, "full") for row in basis], [(0, 0), (reach, reach)])
    lags = autocorrelations[:, PATCH - 1 : PATCH + 2 * reach]
    norms = np.outer(lags[:, reach], lags[:, reach])
    # An estimated covariance can give a frequency no noise, or less. Weights must stay finite.
    return np.maximum(np.einsum("ux,yx,vy->uv", lags, covariance, lags) / norms, 1e-6), norms


@inlined
def shrink(
    group: Group, wave: int, size: int, spectrum: Spectrum, law: Any, largest: int, across: str
) -> float:
    """Shrink the first `size` patches at one frequency across planes. Returns the noise left in them."""
    # Each size is its own straight-line code. Those above `largest` are dropped when compiling.
    if largest >= 32 and size == 32:
        return _shrink_all(group, wave, spectrum, law, 32, largest, across)
    if largest >= 16 and size == 16:
        return _shrink_all(group, wave, spectrum, law, 16, largest, across)
    if largest >= 8 and size == 8:
        return _shrink_all(group, wave, spectrum, law, 8, largest, across)
    if size == 4:
        return _shrink_all(group, wave, spectrum, law, 4, largest, across)
    if size == 2:
        return _shrink_all(group, wave, spectrum, law, 2, largest, across)
    return _shrink_all(group, wave, spectrum, law, 1, largest, across)


@inlined
def _shrink_all(
    group: Group, wave: int, spectrum: Spectrum, law: Any, size: int, largest: int, across: str
) -> Any:
    left = np.float32(0)
    for at in range(0, AREA, LANES):
        left += _shrink(group, wave * largest * AREA + at, spectrum, wave * AREA + at, law, size, across)
    return left


@unrolled
def _shrink(group: Any, first: int, spectrum: Any, at: int, law: Any, size: int, across: str) -> Value:
    """Filter one vector of 2-D coefficients through the whole group."""
    transform = TRANSFORMS[across]
    norms, gains = np.square(transform.matrix(size)).sum(axis=1), transform.gains(size)
    noise, shrunk, inverse_gain, variance = (table.load(at) for table in spectrum)
    noisy, pilot = (transform.forward([part.load(first + k * AREA) for k in range(size)]) for part in group)
    # The compiler drops the pilot where the law does not use it.
    levels = [noise * shrunk * norms[0], *(noise * norm for norm in norms[1:])]
    estimates, left = zip(*map(law.shrink, noisy, pilot, levels), strict=True)
    scaled = [estimate * (inverse_gain * (1 / gain)) for estimate, gain in zip(estimates, gains, strict=True)]
    for k, coefficients in enumerate(transform.backward(scaled)):
        group.noisy.store(first + k * AREA, coefficients)
    return (add_up(left) * variance).total()
