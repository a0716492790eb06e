"""The noise of one channel."""

from dataclasses import dataclass, replace

from engine.noise.bias import Points
from engine.noise.check import Check
from engine.noise.correlation import WHITE, Lags
from engine.noise.curve import Curve
from engine.noise.variation import Variation

_SPARSE_UNIT = 1.1
"""In counts. With less, the chance clusters of two or three counts are kept as structure."""


@dataclass(frozen=True)
class ChannelNoise:
    curve: Curve
    level: float = 0.0
    """A typical signal, at which σ is quoted."""
    correlation: Lags = WHITE
    bias: Points = ()
    variation: Variation | None = None
    rician: bool = False
    """The pixels are magnitudes, and σ is that of their real and imaginary parts."""
    sparse: bool = False
    """Most pixels caught nothing."""
    fills: tuple[float, ...] = ()
    """Values that mark a pixel as invalid."""
    wrapped: bool = False
    """The pixels are angles, which no method can average across their wraps."""
    check: Check | None = None

    @classmethod
    def white(cls, sigma: float, level: float) -> "ChannelNoise":
        return cls(Curve(sigma, 0.0, level), level)

    @property
    def sigma(self) -> float:
        return float(self.curve.sigma(self.level))

    @property
    def transform(self) -> Curve:
        """The curve to stabilise by. For sparse counts it is straight, as a bend would shift their total."""
        return Curve(_SPARSE_UNIT * self.curve.gain, 0.0, self.curve.offset) if self.sparse else self.curve

    def in_units(self, zero: float, unit: float) -> "ChannelNoise":
        """The same noise, for the pixels `zero + unit * signal`."""
        old = self.curve
        curve = Curve(unit * old.read_noise, unit * old.gain, zero + unit * old.offset, old.speckle)
        bias = tuple((zero + unit * level, unit * amount) for level, amount in self.bias)
        return replace(self, curve=curve, level=zero + unit * self.level, bias=bias)

    def times(self, factor: float) -> "ChannelNoise":
        """With σ so many times as large. The bias is that of the noise that is removed."""
        bias = tuple((level, float(min(factor, 1) ** 2) * amount) for level, amount in self.bias)
        return replace(self, curve=self.curve.times(factor), bias=bias)
