"""Stabilised channels to the components that are filtered in their place, and back. Pixel by pixel."""

import numpy as np
from numpy.typing import NDArray

from engine.across import Bands
from engine.jit import kernel
from engine.noise.curve import Floats
from engine.stage import Planes

_RUN = 1024
"""Pixels of each channel that are mixed at once, which keeps them in cache."""
_SWEEPS = 12


def principal_basis(bands: Bands) -> Floats:
    """Orthonormal rows: the bands' components, and then all that they leave out."""
    return np.linalg.qr(np.transpose(bands.components), mode="complete")[0].T


def mix(matrix: NDArray[np.float32], planes: Planes) -> Planes:
    mixed = np.empty(planes.shape, np.float32)
    _mix(matrix, np.ascontiguousarray(planes).reshape(len(planes), -1), mixed.reshape(len(planes), -1))
    return mixed


def fill_missing(planes: Planes, bands: Bands, strength: float) -> None:
    """Where only some bands are NaN, put in what the others predict, so that those are still denoised."""
    if np.isnan(planes).any():
        tables = (
            np.array(table, np.float32) for table in (bands.components, np.divide(bands.centre, strength))
        )
        _fill_missing(planes.reshape(len(planes), -1), *tables)


@kernel
def _mix(matrix: NDArray[np.float32], planes: Planes, mixed: Planes) -> None:
    # Not BLAS, whose order of sums depends on how many pixels there are.
    for start in range(0, planes.shape[1], _RUN):
        for row in range(len(matrix)):
            total = mixed[row, start : start + _RUN]
            for channel in range(len(planes)):
                weight, pixels = matrix[row, channel], planes[channel, start : start + _RUN]
                if channel:
                    for i in range(len(total)):
                        total[i] += weight * pixels[i]
                else:
                    for i in range(len(total)):
                        total[i] = weight * pixels[i]


@kernel
def _fill_missing(planes: Planes, components: Planes, centre: Planes) -> None:
    """Fit the components to a pixel's valid bands, one at a time and over again."""
    left, valid = np.empty(len(planes), np.float32), np.empty(len(planes), np.float32)
    for i in range(planes.shape[1]):
        for band in range(len(planes)):
            valid[band] = not np.isnan(planes[band, i])
        if not 0 < valid.sum() < len(planes):
            continue
        # In a valid band, what the fit leaves unexplained. In a missing one, the fit with its sign turned.
        for band in range(len(planes)):
            left[band] = planes[band, i] - centre[band] if valid[band] else 0
        for turn in range(_SWEEPS * len(components)):
            component, along, length = components[turn % len(components)], np.float32(0), np.float32(0.01)
            for band in range(len(planes)):
                along += valid[band] * component[band] * left[band]
                length += valid[band] * component[band] * component[band]
            for band in range(len(planes)):
                left[band] -= along / length * component[band]
        for band in range(len(planes)):
            if not valid[band]:
                planes[band, i] = centre[band] - left[band]
