"""The opponent space in which red, green and blue are filtered, and the noise there."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import cut_blocks
from engine.noise.channel import ChannelNoise
from engine.noise.correlation import Lags, fit_covariance, to_lags
from engine.noise.curve import Floats
from engine.noise.spectrum import FIRST_GUESS, measure_spectrum


@dataclass(frozen=True)
class ColourNoise:
    """Noise that red, green and blue share shows as a luminance variance above 1, and two that are below."""

    channels: tuple[int, ...]
    covariances: tuple[Lags, ...]
    """Of the stabilised channels, along each row of `opponent_basis`."""


def opponent_basis(sigmas: Sequence[float]) -> Floats:
    """Orthonormal rows for luminance, red − blue and magenta − green, to apply to stabilised channels.

    Stabilising divides each channel by its σ, so grey lies along 1/σ. Luminance follows it there, which gives
    it the best signal-to-noise ratio and keeps grey out of the other two. A noiseless channel is left out.
    """
    grey = [min(filter(None, sigmas)) / sigma if sigma else 0 for sigma in sigmas]
    basis, triangle = np.linalg.qr(np.transpose([grey, [1, 0, -1], [1, -2, 1]]))
    return (basis * np.sign(np.diag(triangle))).T


def estimate_colour(
    sample: Floats,
    channels: Sequence[ChannelNoise],
    rgb: Sequence[int],
    each: Callable[..., Iterable[Floats]],
) -> ColourNoise | None:
    """Measure the opponent channels of a sample. None if they cannot be told from independent noise."""
    noisy = [index for index in rgb if channels[index].sigma > 0]
    if len(noisy) < 2:
        return None
    stable = np.zeros((3, *sample.shape[1:]))
    for index in noisy:
        stable[rgb.index(index)] = (
            channels[index].curve.stabilise(sample[index].astype(float)).clip(-1e30, 1e30)
        )
    basis = opponent_basis([channels[index].sigma for index in rgb])
    covariances = list(each(lambda row: _covariance(np.einsum("c,cwyx->wyx", row, stable)), basis))
    variances = [covariance[0, 0] for covariance in covariances]
    # Texture is mostly in luminance, so a small excess there is no proof of shared noise.
    if variances[0] == 0 or max(variances) < 2 * min(variances):
        return None
    # The flattest blocks may be clipped. A rotation keeps the total variance, which is 1 for each channel.
    scale = len(noisy) / sum(variances)
    return ColourNoise(tuple(rgb), tuple(to_lags(covariance * scale) for covariance in covariances))


def _covariance(windows: Floats) -> Floats:
    blocks = cut_blocks(windows)
    if blocks is None:
        return np.zeros((1, 1))
    even = np.ones(len(blocks))
    return fit_covariance(measure_spectrum(blocks, even, measure_spectrum(blocks, even, FIRST_GUESS)))
