"""The finest detail in flat areas, parted into what neighbouring planes or bands share and what they do not.

What they do not share is noise. What they share is texture if it fades towards the highest frequencies much
faster than that noise does, and otherwise noise too, such as a camera's fixed pattern.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import DCT, RADIUS, SIDE
from engine.noise.correlation import coefficient_variances
from engine.noise.curve import Floats
from engine.stage import window_of

LOW, MIDDLE, HIGH = np.split(np.argsort(RADIUS, kind="stable"), [12, 31])
"""Of a block's coefficients."""
ROWS_FOR_EACH = 20
"""Samples for each band, below which chance would pass for likeness."""
_FEWEST_BLOCKS = 40


class Grain(NamedTuple):
    """Each variance is at the middle and at the high frequencies, in units of the model's σ²."""

    own: Floats
    common: Floats
    expected: Floats

    @property
    def is_texture(self) -> bool:
        return bool(self.common[0] * self.own[1] > 1.6 * self.common[1] * self.own[0])

    @property
    def is_white(self) -> bool:
        return bool(self.own[0] < 1.5 * self.own[1])

    @property
    def own_share(self) -> float:
        """Of the model's noise. Frequencies count by how much of it they have."""
        return float(self.own.sum() / self.expected.sum())

    @property
    def shared_noise(self) -> float:
        """Its correlation. What is in common beyond the model's variance is signal."""
        return max(min(1 - self.own_share, float(self.common.sum() / (self.own + self.common).sum())), 0)

    @property
    def is_copy(self) -> bool:
        """As of a plane that was saved twice, or a band that was computed from the others."""
        return bool(self.own[1] < 5e-4 * self.common[1])


def block_spectra(windows: Floats) -> Floats:
    """From (planes or bands, ..., y, x) to (the same, blocks, coefficients but the DC term)."""
    *others, height, width = windows.shape
    grid = windows[..., : height - height % SIDE, : width - width % SIDE]
    blocks = grid.reshape(*others, height // SIDE, SIDE, width // SIDE, SIDE).swapaxes(-3, -2)
    basis = DCT.astype(windows.dtype)
    return (basis @ blocks @ basis.T).reshape(len(windows), -1, SIDE * SIDE)[..., 1:]


def noise_spectrum(covariance: Floats) -> Floats:
    return np.maximum(coefficient_variances(window_of(covariance, SIDE - 1)[SIDE - 1 :, SIDE - 1 :]), 1e-3)


def jointly_valid(spectra: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """The blocks that are valid and not blank, and in which bands: all but those that seldom are."""
    lively = (spectra**2).mean(axis=2) > 1e-6
    usable = np.flatnonzero(lively.sum(axis=1) > 0.5 * lively.sum(axis=1).max())
    kept = np.isfinite(spectra[usable, :, 0]).all(axis=0) & (lively[usable].sum(axis=0) > len(usable) / 2)
    return spectra[usable][:, kept].astype(float), usable


def between_planes(runs: Floats, covariance: Floats) -> list[Grain]:
    """For planes 1, 2, ... apart in (runs, planes, y, x), if there are enough blocks to tell."""
    spectra = block_spectra(runs.swapaxes(0, 1))
    flat = _flattest(spectra[:, ((spectra**2).mean(axis=2) > 1e-6).all(axis=0)].astype(float))
    if flat.shape[1] < _FEWEST_BLOCKS:
        return []
    pairs = ((flat[:-lag], flat[lag:]) for lag in range(1, len(flat)))
    return [
        Grain(_levels((a - b) ** 2 / 2), _levels(a * b), _levels(noise_spectrum(covariance)))
        for a, b in pairs
    ]


def between_bands(sample: Floats, covariances: list[Floats]) -> dict[int, Grain]:
    """For each band of (bands, windows, y, x) against its regression on the others, if it can be told."""
    blocks, usable = jointly_valid(block_spectra(sample))
    flat = _flattest(blocks) if len(usable) > 1 else blocks[:, :0]
    if flat.shape[1] < _FEWEST_BLOCKS or flat.shape[1] * len(MIDDLE) < ROWS_FOR_EACH * len(flat) / 2:
        return {}
    own, total = np.empty((2, len(flat), 2))
    for index, part in enumerate((MIDDLE, HIGH)):
        rows = flat[..., part].reshape(len(flat), -1)
        moments = rows @ rows.T
        total[:, index] = np.diag(moments) / rows.shape[1]
        precision = np.linalg.inv(moments + 1e-6 * np.diag(np.diag(moments) + 1e-6))
        own[:, index] = 1 / np.diag(precision) / (rows.shape[1] - len(rows) + 1)
    return {
        int(band): Grain(own[i], (total[i] - own[i]).clip(0), _levels(noise_spectrum(covariances[band])))
        for i, band in enumerate(usable)
    }


def _flattest(spectra: Floats) -> Floats:
    """A quarter of the blocks. The low frequencies choose them, so the choice does not shape the others."""
    order = np.argsort((spectra[..., LOW] ** 2).mean(axis=(0, 2)), kind="stable")
    return spectra[:, order[: max(len(order) // 4, _FEWEST_BLOCKS)]]


def _levels(power: Floats) -> Floats:
    return np.array([power[..., MIDDLE].mean(), power[..., HIGH].mean()]).clip(1e-12)
