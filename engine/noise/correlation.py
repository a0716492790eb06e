"""The correlation between neighbours that explains a spectrum.

The spectrum of flat blocks is fitted as a positive mix of smooth shapes, which always makes a valid
covariance, and of what is left of the texture.
"""

import numpy as np

from engine.noise.blocks import DCT, RADIUS, SIDE
from engine.noise.curve import Floats
from engine.noise.nnls import nnls
from engine.noise.spectrum import Spectrum

Lags = tuple[tuple[float, ...], ...]
"""By distance along y, then along x, from 0. The other three quadrants mirror this one."""
WHITE: Lags = ((1.0,),)

_LAGS = np.arange(SIDE)
_LAG_TO_POWER = np.array([np.diag(DCT @ (abs(_LAGS - _LAGS[:, None]) == lag) @ DCT.T) for lag in _LAGS])

# Along one axis: white noise, Gaussians of rising width, and two that ring, as sharpened noise does.
_WIDTHS = np.array([0.2, 0.6, 0.9, 1.25, 1.7, 2.2, 3, 5, 1.2, 1.2])
_PITCHES = np.array([0, 0, 0, 0, 0, 0, 0, 0, 0.5, 1]) * np.pi
_PROFILES = np.exp(-0.5 * (_LAGS / _WIDTHS[:, None]) ** 2) * np.cos(_PITCHES[:, None] * _LAGS)
# And the mean of two neighbours, which a shift by half a pixel leaves.
_PROFILES = np.vstack([_PROFILES, np.maximum(1 - _LAGS / 2, 0)])
_WIDTHS = np.append(_WIDTHS, 0.85)
_SHAPES = np.einsum("ay,bx->abyx", _PROFILES, _PROFILES).reshape(-1, SIDE, SIDE)
_NARROW, _WIDE = np.minimum.outer(_WIDTHS, _WIDTHS).ravel(), np.maximum.outer(_WIDTHS, _WIDTHS).ravel()
_PENALTIES = 0.03 * (_NARROW + _WIDE - 2 * _WIDTHS[0]) + 0.2 * (
    (_WIDTHS[-1] == _NARROW) | (_WIDTHS[-1] == _WIDE)
)
"""Ties go to narrow shapes. The mean of two neighbours is a last resort, as texture resembles it."""
_FAINT = 0.04


def coefficient_variances(covariance: Floats) -> Floats:
    """The spectrum of noise with this covariance at lags 0 to 7 along y and x."""
    return (_LAG_TO_POWER.T @ covariance @ _LAG_TO_POWER).reshape(*covariance.shape[:-2], -1)[..., 1:]


def fit_covariance(spectrum: Spectrum) -> Floats:
    """The covariance at lags 0 to 7 along y and x. It is 0 if the spectrum is not that of any noise."""
    texture = [np.maximum(spectrum.busy - spectrum.flat, 0) * (1 - spectrum.purity), RADIUS**-4]
    design = (np.vstack([coefficient_variances(_SHAPES), *texture]) / spectrum.flat * spectrum.purity).T
    norms = np.linalg.norm(design, axis=0) + 1e-30
    # One more equation, which breaks ties in favour of texture.
    penalty = np.append(_PENALTIES, [0, 0])
    amounts = nnls(np.vstack([design / norms, penalty]), np.append(spectrum.purity, 0))
    covariance = np.einsum("s,syx->yx", _without_scene((amounts / norms)[: len(_SHAPES)]), _SHAPES)
    return covariance * _credit(covariance, spectrum)


def fit_as_noise(power: Floats) -> Floats:
    """The covariance that comes nearest to a spectrum which is known to hold little but noise."""
    # What JPEG has wiped out is not worth following.
    unit = np.maximum(power, 1e-3 * power.max())
    design = (coefficient_variances(_SHAPES) / unit).T
    norms = np.linalg.norm(design, axis=0)
    amounts = nnls(np.vstack([design / norms, 0.01 * _WIDE]), np.append(power / unit, 0))
    return np.einsum("s,syx->yx", amounts / norms, _SHAPES)


def _credit(covariance: Floats, spectrum: Spectrum) -> float:
    """Noise reaches every frequency, and is the larger part of many. A smooth covariance must explain half
    of them, since a smooth scene leaks into all."""
    broad = np.median(spectrum.flat) > 1e-11 * spectrum.flat.mean()
    needed = np.interp(
        max(covariance[0, 1], covariance[1, 0]) / (covariance[0, 0] + 1e-30), [0.45, 0.65], [0.3, 0.5]
    )
    explained = np.mean(coefficient_variances(covariance) > spectrum.flat / 2)
    return float(broad * np.interp(explained - needed, [-0.12, -0.02], [0, 1]))


def _without_scene(amounts: Floats) -> Floats:
    """Drop the shapes that are more likely an even texture in the scene.

    Whatever blurs noise along both axes blurs all of it. So the smoother a shape, the less sharp noise it
    may have beside it, and the smoothest are never noise.
    """
    amounts = np.where((_NARROW > 1) & (_WIDE > 2.5), 0, amounts)
    sharp = amounts[_WIDE < 1].sum() / (amounts.sum() + 1e-30)
    kept = [np.interp(sharp, shares, [1, 0]) for shares in ([0.02, 0.06], [0.1, 0.3])]
    return amounts * np.select([_NARROW > 2, _NARROW > 1], kept, 1)


def to_lags(covariance: Floats) -> Lags:
    """Leave out the lags that are too faint to matter."""
    size = abs(covariance)
    if (size.ravel()[1:] <= _FAINT * size[0, 0]).all():
        return ((float(covariance[0, 0]),),)
    rows, columns = np.nonzero(size > 1e-3 * size[0, 0])
    return tuple(map(tuple, covariance[: rows.max() + 1, : columns.max() + 1].round(6).tolist()))
