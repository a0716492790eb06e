"""How the variance of the noise grows with the signal, and the transform that makes it constant."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """variance = read_noise² + max(gain · (signal − offset), 0). A negative gain suits an inverted image."""

    read_noise: float
    gain: float = 0.0
    offset: float = 0.0

    def sigma(self, signal: ArrayLike) -> Floats:
        above = np.maximum(np.sign(self.gain) * (np.asarray(signal) - self.offset), 0)
        return np.hypot(self.read_noise, math.sqrt(abs(self.gain)) * np.sqrt(above))

    @property
    def unit(self) -> float:
        """The change of signal that is one stabilised unit at the offset. 3/8 is Anscombe's constant."""
        return math.hypot(self.read_noise, math.sqrt(3 / 8) * self.gain)

    def stabilise(self, signal: ArrayLike) -> Floats:
        """The generalised Anscombe transform, 0 at the offset and straight below it.

        Written so that it stays exact as the gain goes to 0, where it only divides by σ.
        """
        scaled = (np.asarray(signal) - self.offset) / self.unit
        return 2 * scaled / (1 + np.sqrt(1 + np.maximum(self.gain / self.unit * scaled, 0)))

    def restore(self, stable: ArrayLike) -> Floats:
        """The algebraic inverse of `stabilise`. It is biased for a mean: see `engine.noise.bias`."""
        stable = np.asarray(stable)
        return self.offset + self.unit * stable * (1 + np.maximum(self.gain / self.unit * stable, 0) / 4)
