"""How the variance of the noise grows with the signal, and the transform that makes it constant."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """variance = read_noise² + max(gain · (signal − offset), 0). A negative gain suits an inverted image.

    Or, in place of the gain's term, (speckle · (signal − offset))².
    """

    read_noise: float
    gain: float = 0.0
    offset: float = 0.0
    speckle: float = 0.0
    """The σ of the signal's logarithm. It needs some read noise, which keeps the transform finite."""

    def times(self, factor: float) -> "Curve":
        """With σ so many times as large."""
        terms = factor * self.read_noise, factor**2 * self.gain, self.offset, factor * self.speckle
        return Curve(*map(float, terms))

    def sigma(self, signal: ArrayLike) -> Floats:
        if self.speckle:
            return np.hypot(self.read_noise, self.speckle * (np.asarray(signal) - self.offset))
        above = np.maximum(np.sign(self.gain) * (np.asarray(signal) - self.offset), 0)
        return np.hypot(self.read_noise, math.sqrt(abs(self.gain)) * np.sqrt(above))

    @property
    def unit(self) -> float:
        """The change of signal that is one stabilised unit at the offset. 3/8 is Anscombe's constant."""
        return math.hypot(self.read_noise, math.sqrt(3 / 8) * self.gain)

    def stabilise(self, signal: ArrayLike) -> Floats:
        """The generalised Anscombe transform, 0 at the offset and straight below it.

        Written so that it stays exact as the gain goes to 0, where it only divides by σ.
        For speckle it is a logarithm that turns straight near the offset.
        """
        scaled = (np.asarray(signal) - self.offset) / self.unit
        if self.speckle:
            return np.arcsinh(self.speckle * scaled) / self.speckle
        return 2 * scaled / (1 + np.sqrt(1 + np.maximum(self.gain / self.unit * scaled, 0)))

    def restore(self, stable: ArrayLike) -> Floats:
        """The algebraic inverse of `stabilise`. It is biased for a mean: see `engine.noise.bias`."""
        stable = np.asarray(stable)
        if self.speckle:
            return self.offset + self.unit * np.sinh(self.speckle * stable) / self.speckle
        return self.offset + self.unit * stable * (1 + np.maximum(self.gain / self.unit * stable, 0) / 4)
