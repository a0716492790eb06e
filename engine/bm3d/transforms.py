"""The 1-D transforms, on lists of 2ⁿ things that add and scale: SIMD values in kernels, or numpy rows.

None is normalised. Shrinkage compares each coefficient with its own noise, so scale does not matter there,
and one division by `gains` on the way back replaces a multiplication in every pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Signal = list[Any]


@dataclass(frozen=True)
class Transform:
    """`backward(forward(x) / gains)` is x. The first coefficient is the sum, and the rest ignore the mean."""

    forward: Callable[[Signal], Signal]
    backward: Callable[[Signal], Signal]

    @cache  # noqa: B019 (the few transforms live for good)
    def matrix(self, size: int) -> NDArray[np.float64]:
        return np.array(self.forward(list(np.eye(size))))

    @cache  # noqa: B019
    def gains(self, size: int) -> NDArray[np.float64]:
        return np.diag(self.forward(self.backward(list(np.eye(size)))))


def _split(x: Signal) -> tuple[Signal, Signal]:
    """The sums and the differences of neighbouring pairs."""
    pairs = list(zip(x[::2], x[1::2], strict=True))
    return [a + b for a, b in pairs], [a - b for a, b in pairs]


def _join(sums: Signal, differences: Signal) -> Signal:
    return [value for s, d in zip(sums, differences, strict=True) for value in (s + d, s - d)]


def _haar(x: Signal) -> Signal:
    if len(x) == 1:
        return x
    sums, differences = _split(x)
    return _haar(sums) + differences


def _haar_back(x: Signal) -> Signal:
    half = len(x) // 2
    return _join(_haar_back(x[:half]), x[half:]) if half else x


def _hadamard(x: Signal) -> Signal:
    if len(x) == 1:
        return x
    sums, differences = _split(x)
    return _hadamard(sums) + _hadamard(differences)


def _lift(sums: Signal, differences: Signal, sign: int) -> Signal:
    slopes = [differences[1] - differences[3], differences[2] - differences[0]]
    return [s + slopes[i % 2] * (sign * (22 if i < 2 else -22) / 128) for i, s in enumerate(sums)]


def _bior(x: Signal) -> Signal:
    """Bior1.5 of eight values, periodised. That is Haar with one lifting step: its other taps cancel."""
    sums, differences = _split(x)
    return _haar(_lift(sums, differences, +1)) + differences


def _bior_back(x: Signal) -> Signal:
    return _join(_lift(_haar_back(x[:4]), x[4:], -1), x[4:])


def _odd_cosines(x: Signal) -> Signal:
    """DCT-IV, its own inverse. Scaled so that each sum starts with a term that needs no multiplication."""
    odd = 2 * np.arange(len(x)) + 1
    cosines = np.cos(np.pi * np.outer(odd, odd) / (4 * len(x)))
    terms = [[x[i] * row[i] for i in np.argsort(-abs(row))] for row in cosines / cosines[0, 0]]
    return [sum(rest, first) for first, *rest in terms]


def _dct(x: Signal) -> Signal:
    """DCT-II: the even coefficients come from the mirrored sums, and the odd ones from the differences."""
    if len(x) == 1:
        return x
    sums, differences = _split([x[side] for i in range(len(x) // 2) for side in (i, -1 - i)])
    return [value for pair in zip(_dct(sums), _odd_cosines(differences), strict=True) for value in pair]


def _dct_back(x: Signal) -> Signal:
    if len(x) == 1:
        return x
    mirrored = _join(_dct_back(x[::2]), _odd_cosines(x[1::2]))
    return mirrored[::2] + mirrored[::-2]


TRANSFORMS = {
    "bior1.5": Transform(_bior, _bior_back),
    "dct": Transform(_dct, _dct_back),
    "haar": Transform(_haar, _haar_back),
    "hadamard": Transform(_hadamard, _hadamard),
}
