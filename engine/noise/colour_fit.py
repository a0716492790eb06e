"""What red, green and blue share: their noise, their content, both or neither."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import cut_blocks, extremes
from engine.noise.camera import developed_covariances, made_alike, may_be_developed, with_doubt
from engine.noise.channel import ChannelNoise
from engine.noise.check import joint_check
from engine.noise.colour import ColourNoise, opponent_basis
from engine.noise.correlation import Lags, fit_covariance, to_lags
from engine.noise.curve import Floats
from engine.noise.spectrum import FIRST_GUESS, Spectrum, measure_spectrum

_UNRELATED = 0.6
"""Under this correlation of their detail, channels do better apart."""

Each = Callable[..., Iterable[Any]]


def grey_as_colour(sample: NDArray[Any], rgb: Sequence[int]) -> ColourNoise | None:
    """If the three channels are copies of one, all their noise is in luminance."""
    red, *others = (sample[index] for index in rgb)
    if all(np.array_equal(red, other, equal_nan=True) for other in others):
        return ColourNoise(tuple(rgb), (((3.0,),), ((0.0,),), ((0.0,),)))
    return None


def estimate_colour(
    windows: Sequence[NDArray[Any]], noises: Sequence[ChannelNoise], rgb: Sequence[int], each: Each
) -> tuple[Sequence[ChannelNoise], ColourNoise | None]:
    """The channels' noise as it is to be used, and that of their opponents if it is not independent."""
    if (noisy := sum(noise.sigma > 0 for noise in noises)) < 2:
        return noises, None
    if may_be_developed(noises):
        blank = [not high > low for low, high in map(extremes, windows)]
        alike = made_alike(_together(noises), blank)
        spectra = list(each(_spectrum, _opponents(_stabilised(windows, alike), alike)))
        if found := developed_covariances(spectra):
            alike = [with_doubt(noise, spectra) for noise in alike]
            live = sum(noise.sigma > 0 for noise in alike)
            factor = np.sqrt(sum(covariance[0, 0] for covariance in found) / live)
            return [noise.times(factor) for noise in alike], _colour(rgb, found, live)
    stable = _stabilised(windows, noises)
    spectra = list(each(_spectrum, _opponents(stable, noises)))
    covariances = [fit_covariance(spectrum) if spectrum else np.zeros((1, 1)) for spectrum in spectra]
    variances = [covariance[0, 0] for covariance in covariances]
    if variances[0] < 4 * max(variances[1:]) + 1e-9 and _likeness(stable, noises) < _UNRELATED:
        return noises, ColourNoise(tuple(rgb), ())
    # Texture is mostly in luminance, so a small excess there is no proof of shared noise.
    shared = variances[0] > 0 and max(variances) >= 2 * min(variances)
    return _together(noises), _colour(rgb, covariances, noisy) if shared else None


def _colour(rgb: Sequence[int], covariances: Sequence[Floats], total: float) -> ColourNoise:
    """A rotation keeps the `total` variance, which is 1 for each noisy channel."""
    scale = total / sum(covariance[0, 0] for covariance in covariances)
    return ColourNoise(tuple(rgb), tuple(to_lags(covariance * scale) for covariance in covariances))


def _together(noises: Sequence[ChannelNoise]) -> list[ChannelNoise]:
    """Unlike factors on σ would turn grey into colour, so all take one check, and green's variation."""
    variation = noises[1].variation if all(noise.variation for noise in noises) else None
    checks = [noise.check for noise in noises if noise.check]
    return [
        replace(noise, variation=variation, check=joint_check(checks) if checks else None) for noise in noises
    ]


def _stabilised(windows: Sequence[NDArray[Any]], noises: Sequence[ChannelNoise]) -> Floats:
    stable = np.zeros((3, *windows[0].shape))
    for plane, pixels, noise in zip(stable, windows, noises, strict=True):
        if noise.sigma:
            plane[:] = noise.curve.stabilise(pixels.astype(float)).clip(-1e30, 1e30)
    return stable


def _opponents(stable: Floats, noises: Sequence[ChannelNoise]) -> Iterable[Floats]:
    return (
        np.einsum("c,cwyx->wyx", row, stable) for row in opponent_basis([noise.sigma for noise in noises])
    )


def _spectrum(windows: Floats) -> Spectrum | None:
    if (blocks := cut_blocks(windows)) is None:
        return None
    even = np.ones(len(blocks))
    return measure_spectrum(blocks, even, measure_spectrum(blocks, even, FIRST_GUESS))


def _likeness(stable: Floats, noises: Sequence[ChannelNoise]) -> float:
    """The correlation of the two most alike channels' detail, at half the resolution and less the noise."""
    count, rows, columns = stable.shape[1], *(length // 2 for length in stable.shape[2:])
    coarse = (
        stable[:, :, : 2 * rows, : 2 * columns].reshape(3, count, rows, 2, columns, 2).sum(axis=3).sum(axis=4)
        / 2
    )
    steps = (coarse[:, :, 1:, 1:] - coarse[:, :, :-1, :-1]).reshape(3, -1)
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    grain = steps.shape[1] * np.array([_variance_of_a_step(noise.correlation) for noise in noises])
    detail = np.einsum("cn,cn->c", steps, steps) - grain
    rich = np.flatnonzero(detail > 0.25 * grain)
    pairs = combinations(rich, 2)
    return max(
        (np.einsum("n,n->", steps[a], steps[b]) / np.sqrt(detail[a] * detail[b]) for a, b in pairs),
        default=1.0,
    )


def _variance_of_a_step(correlation: Lags) -> float:
    """In noise of unit variance, between two squares of 2 × 2 that touch at a corner. White noise has 2."""
    weights = np.kron([[-1, 0], [0, 1]], np.ones((2, 2))).ravel() / 2
    rows, columns = (abs(at[:, None] - at) for at in np.indices((4, 4)).reshape(2, -1))
    return float(np.einsum("a,ab,b->", weights, np.pad(correlation, (0, 4))[rows, columns], weights))
