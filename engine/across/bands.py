"""Which bands are alike, and what their principal components are.

A sample is (bands, windows, y, x), stabilised, with NaN where invalid.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from engine.across import Bands
from engine.across.grain import LOW, ROWS_FOR_EACH, block_spectra, jointly_valid, noise_spectrum
from engine.noise.curve import Floats

ALIKE = 0.8
"""The correlation of two bands' detail. Stains of one tissue have less, and are better off apart."""
_RELATED = 0.35
"""Within a spectrum, the faint or odd bands gain from the rest with so much."""
_FEWEST, _SPECTRUM = 3, 4
"""Two alike channels are often two stains of the same cells, and faint spots of one would show in both."""


def find_bands(
    sample: Floats, covariances: Sequence[Floats], channels: Sequence[int], forced: bool
) -> list[Bands]:
    """Each set of bands that a chain of alike pairs joins or, if `forced`, all."""
    blocks, usable = jointly_valid(block_spectra(sample))
    sigmas = np.sqrt([noise_spectrum(covariances[band])[LOW] for band in usable])
    rows = (blocks[..., LOW] / sigmas[:, None]).reshape(len(usable), -1) if usable.size else np.empty((0, 0))
    if rows.shape[1] < max(ROWS_FOR_EACH * len(rows), 1):
        return []
    # A few blocks of great contrast, such as the outline of a tissue, must not decide it.
    energy = (rows**2).mean(axis=0)
    weights = 1 / np.maximum(energy, np.quantile(energy, 0.9))
    weights /= weights.sum()
    signal = (rows * weights) @ rows.T - np.eye(len(rows))
    chance = 4 * np.sqrt((weights**2).sum())
    common = abs(signal) * ~np.eye(len(rows), dtype=bool)
    spread, bare = np.sqrt(np.diag(signal).clip(0) + np.array([[chance], [0]]))
    likeness = common / np.outer(spread, spread)
    # One faint pair may be alike by chance, but not most of the bands.
    count = (common > np.maximum(ALIKE * np.outer(bare, bare), chance)).any(axis=0).sum()
    is_spectrum = count >= _SPECTRUM and count > len(rows) / 2
    sets = _joined((likeness > (_RELATED if is_spectrum else ALIKE)) | forced)
    found = []
    for members in (members for members in sets if len(members) >= (2 if forced else _FEWEST)):
        strengths, vectors = np.linalg.eigh(rows[members] @ rows[members].T / rows.shape[1])
        # Marchenko and Pastur: noise alone gives no component more than this, with a tenth to spare.
        count = max(int((strengths > 1.1 * (1 + np.sqrt(len(members) / rows.shape[1])) ** 2).sum()), 1)
        centre = np.nanmean(sample[usable[members]], axis=(1, 2, 3), dtype=np.float64)
        components = vectors.T[::-1][:count].round(4).tolist()
        found.append(
            Bands(
                tuple(channels[i] for i in usable[members]),
                tuple(np.round(centre, 2).ravel().tolist()),
                tuple(map(tuple, components)),
            )
        )
    return found


def _joined(pairs: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    reached = pairs | np.eye(len(pairs), dtype=bool)
    for _ in range(len(pairs).bit_length()):
        reached = reached.astype(np.float32) @ reached > 0
    return [np.flatnonzero(row) for row in np.unique(reached, axis=0)[::-1]]
