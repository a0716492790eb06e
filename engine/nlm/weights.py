"""Laws that turn the distance between two patches into a weight.

A law is a named tuple with an entry for each offset. Its `weight` is unrolled into the kernel.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from engine.nlm.offsets import Offsets, chi_square_fit, expected_square, total_variance
from engine.powers import exp2, log2
from engine.simd import Array, Value
from engine.stage import Covariance


class Exponential(NamedTuple):
    """exp(−max(d² − 2σ², 0) / h²), where d² is the mean squared difference."""

    bias: Array
    slope: float

    def weight(self, distance: Value, i: Any) -> Value:
        return exp2((distance * self.slope + self.bias[i]).minimum(0))


class ChiSquare(NamedTuple):
    """The density of the distance between two noisy copies of one patch, over a patch's own weight."""

    inverse_mean: Array
    power: Array
    slope: Array
    peak: Array
    """With x the distance over its mean, the weight is 2 ^ (peak + power · log₂ x + slope · (x − 1))."""

    def weight(self, distance: Value, i: Any) -> Value:
        x = (distance * self.inverse_mean[i]).maximum(1e-3)  # the density can be infinite at 0
        return exp2(log2(x) * self.power[i] + ((x - 1) * self.slope[i] + self.peak[i]))


class Scaled(NamedTuple):
    """The distance itself, in other units, for the methods that weigh it later."""

    factor: Array

    def weight(self, distance: Value, i: Any) -> Value:
        return distance * self.factor[i]


Law = Exponential | ChiSquare | Scaled


def exponential(covariance: Covariance, offsets: Offsets, patch: int, h: float) -> Exponential:
    rate = math.log2(math.e) / (h**2 * total_variance(covariance))
    return Exponential((rate * expected_square(covariance, offsets)).astype(np.float32), -rate / patch**2)


def chi_square(covariance: Covariance, offsets: Offsets, patch: int) -> ChiSquare:
    scale, freedom = chi_square_fit(covariance, offsets, patch)
    peak = _log_density_at_mean(freedom) - _log_density_at_mean(freedom_apart(covariance, patch))
    terms = 1 / (scale * freedom), freedom / 2 - 1, -freedom / 2 / math.log(2), peak / math.log(2)
    return ChiSquare(*np.array(terms, np.float32))


def freedom_apart(covariance: Covariance, patch: int) -> float:
    """The degrees of freedom of the distance between patches that share no noise. If white, their size."""
    far = Offsets(np.array([patch + covariance.shape[1]]), np.array([0]))
    return float(chi_square_fit(covariance, far, patch)[1][0])


def _log_density_at_mean(freedom: Any) -> Any:
    return freedom / 2 * (np.log(freedom / 2) - 1) - np.log(freedom) - gammaln(freedom / 2)
