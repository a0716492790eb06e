"""The opponent space in which red, green and blue are filtered, and the noise there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from engine.noise.correlation import Lags
from engine.noise.curve import Floats


@dataclass(frozen=True)
class ColourNoise:
    """Noise that red, green and blue share shows as a luminance variance above 1, and two that are below."""

    channels: tuple[int, ...]
    covariances: tuple[Lags, ...]
    """Of the stabilised channels, along each row of `opponent_basis`. Empty if they are `apart`."""

    @property
    def apart(self) -> bool:
        """Stains share neither noise nor content, and would take on each other's detail."""
        return not self.covariances


def opponent_basis(sigmas: Sequence[float]) -> Floats:
    """Orthonormal rows for luminance, red − blue and magenta − green, to apply to stabilised channels.

    Stabilising divides each channel by its σ, so grey lies along 1/σ. Luminance follows it there, which gives
    it the best signal-to-noise ratio and keeps grey out of the other two. A noiseless channel is left out.
    """
    grey = [min(filter(None, sigmas)) / sigma if sigma else 0 for sigma in sigmas]
    basis, triangle = np.linalg.qr(np.transpose([grey, [1, 0, -1], [1, -2, 1]]))
    return (basis * np.sign(np.diag(triangle))).T
