"""The noise of a photograph that a camera has developed: coarse grain, and blotches of colour."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.noise.blocks import RADIUS, SIDE
from engine.noise.channel import ChannelNoise
from engine.noise.correlation import coefficient_variances, fit_as_noise, fit_covariance
from engine.noise.curve import Curve, Floats
from engine.noise.spectrum import Spectrum

_BEYOND_FLAT = 1.25, 1.5
"""Of luminance and of colour: how much stronger the noise is overall than in the flattest blocks.

Tone curves and clipping make it uneven, and those blocks lie where it is weakest.
"""
_FINE_SHARE = 0.65
"""Of the σ of coarse luminance, added as white noise.

JPEG and the camera's own denoising wipe the fine grain from flat areas, but leave it beside any detail.
"""
_WIPED = [0.25, 0.4]
"""The finest noise over that of middle frequencies: when it has been wiped, and after demosaicking alone."""
_LEVELLING = 1.6
"""The most power that noise has at the lowest frequencies, over that at middle ones. More is shading."""
_BLOTCH = np.outer(*[np.exp(-0.5 * (np.arange(SIDE) / 3) ** 2)] * 2)


def may_be_developed(noises: Sequence[ChannelNoise]) -> bool:
    """Demosaicking blurs the noise along both axes."""
    blurs = [np.pad(n.correlation, (0, 1))[[0, 1], [1, 0]].min() for n in noises if n.check]
    return len(blurs) > 1 and bool(np.median(blurs) > 0.2)


def made_alike(noises: Sequence[ChannelNoise], blank: Sequence[bool]) -> list[ChannelNoise]:
    """One σ for the three channels, unless they agree that the noise grows with the signal."""
    # It changes with the colour, which a fit over place would follow only in part.
    noises = [replace(noise, variation=None) for noise in noises]
    if all(noise.curve.gain > 0 or noise.curve.speckle for noise in noises):
        return noises
    sigma = float(np.median([noise.sigma for noise in noises if noise.sigma]))
    return [
        noise if empty else replace(noise, curve=Curve(sigma, 0.0, noise.level), bias=(), sparse=False)
        for noise, empty in zip(noises, blank, strict=True)
    ]


def developed_covariances(spectra: Sequence[Spectrum | None]) -> list[Floats] | None:
    """From the spectra of luminance and of the two colour differences. None if they are not a camera's.

    The blotches are too smooth to tell from scene in a grey image. But flat areas of a scene have next to no
    detail in colour, so there all of it is noise.
    """
    bright, *colours = spectra
    if not bright or np.median(bright.flat) < 2 * min(np.median(s.flat) if s else 0 for s in colours):
        return None
    if not fit_covariance(bright).any():
        return None
    middle = bright.flat[(RADIUS > 1.5) & (RADIUS <= 3)].mean()
    coarse = _coarse(luminance := fit_as_noise(np.minimum(bright.flat, _LEVELLING * middle)))
    luminance *= _BEYOND_FLAT[0] ** 2
    wiped = np.interp(np.sqrt(bright.flat[RADIUS > 6].mean() / middle), _WIPED, [1, 0])
    luminance[0, 0] += (wiped * _FINE_SHARE) ** 2 * coarse
    measured = [_BEYOND_FLAT[1] ** 2 * fit_as_noise(s.flat) if s else 0 * _BLOTCH for s in colours]
    # The sensor's colours had unrelated noise, so at a coarse enough scale colour has as much as luminance.
    return [
        luminance,
        *(own + _BLOTCH * max(coarse - _coarse(own), 0) / _coarse(_BLOTCH) for own in measured),
    ]


def with_doubt(noise: ChannelNoise, spectra: Sequence[Spectrum | None]) -> ChannelNoise:
    """Noise that is plain to see shows in colour too. Strong grain in luminance alone is as likely tissue."""
    if not noise.check:
        return noise
    bright, *colours = (spectrum.flat[RADIUS <= 2].mean() if spectrum else 0 for spectrum in spectra)
    is_grey = np.interp(np.sqrt(max(colours) / bright), [0.15, 0.25], [1, 0])
    texture = 0.6 * is_grey * np.interp(noise.check.contrast, [0.11, 0.15], [0, 1])
    return replace(
        noise, check=replace(noise.check, texture=round(max(noise.check.texture, float(texture)), 3))
    )


def _coarse(covariance: Floats) -> float:
    return float(coefficient_variances(covariance)[RADIUS <= 2].mean())
