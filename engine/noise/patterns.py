"""Channels that are no plain picture of a scene: labels, wrapped phase, and mosaics of colours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import extremes
from engine.noise.layout import Layout

_ENOUGH_PIXELS = 2**18
_PATCH = 16


def is_labels(windows: NDArray[Any]) -> bool:
    """A mask has two values. In a class map, most values fill areas, where counts fill only the darkest."""
    low, high = extremes(windows)
    if not ((windows > low) & (windows < high)).any():
        return True
    like_next = windows[:, :, 1:] == windows[:, :, :-1]
    if np.count_nonzero(like_next) < np.count_nonzero(windows == windows) / 2:
        return False
    level = like_next[:, :, 1:] & like_next[:, :, :-1]
    like_below = windows[:, 1:, 1:-1] == windows[:, :-1, 1:-1]
    amid = level[:, :-2] & level[:, 1:-1] & level[:, 2:] & like_below[:, 1:] & like_below[:, :-1]
    values, counts = np.unique(windows[windows == windows], return_counts=True)
    inland = np.bincount(np.searchsorted(values, windows[:, 1:-1, 1:-1][amid]), minlength=len(values))
    return bool(np.mean(inland > 0.05 * counts) > 0.5)


def is_wrapped(windows: NDArray[Any]) -> bool:
    """Whether neighbours jump from end to end of an evenly used range, as angles do."""
    windows = _some(windows).astype(float) / 2
    low, high = extremes(windows)
    if not high > low:
        return False
    shares = (windows - low) / (high - low)
    valid = np.count_nonzero(shares == shares)
    clipped = np.count_nonzero((shares == 0) | (shares == 1)) > 0.02 * valid
    # To get from one wrap to the next, phase passes through every value.
    if clipped or np.histogram(shares, 8, (0, 1))[0].min() < 0.005 * valid:
        return False
    steps = [abs(np.diff(shares, axis=axis)) for axis in (1, 2)]
    across, halfway = (
        sum(np.count_nonzero((along > least) & (along <= least + 0.25)) for along in steps)
        for least in (0.75, 0.5)
    )
    # Unrelated angles, as in the air around a patient, step halfway three times as often as across.
    return bool(across - 0.4 * halfway > 5 * np.sqrt(halfway) + max(20, 2e-4 * valid) and _has_slopes(shares))


def _has_slopes(shares: NDArray[Any]) -> bool:
    """Phase fills its range right up to both ends. Noise around the two tones of print thins out there."""
    ends, beside = (
        min(np.count_nonzero(abs(shares - at) < 0.01) for at in (inset, 1 - inset)) for inset in (0.01, 0.08)
    )
    return bool(ends > beside / 3)


def is_mosaic(windows: NDArray[Any]) -> bool:
    """Whether, in most patches, the steps along both axes go steadily up and down by turns."""
    windows = _some(windows)
    count, rows, columns = len(windows), *(length // _PATCH for length in windows.shape[1:])
    patches = windows[:, : rows * _PATCH, : columns * _PATCH].reshape(count, rows, _PATCH, columns, _PATCH)
    patches = patches.swapaxes(2, 3).reshape(-1, _PATCH, _PATCH).astype(float).clip(-1e300, 1e300)
    patches = patches[np.ptp(patches, axis=(1, 2)) > 0]
    if len(patches) < 4:
        return False
    return bool(np.median(np.minimum(_alternation(patches), _alternation(patches.swapaxes(1, 2)))) > 0.42)


def _alternation(patches: NDArray[Any]) -> NDArray[Any]:
    """From 0 to 1, in the even or the odd rows. A slope gives 0, and noise about 0.15."""
    signs = np.sign(np.diff(patches[:, :, 1:])).reshape(len(patches), _PATCH // 2, 2, -1, 2)
    return abs((signs[..., 0] - signs[..., 1]).mean(axis=(1, 3))).max(axis=1) / 2


def split_sites(sample: NDArray[Any], layout: Layout) -> tuple[NDArray[Any], Layout]:
    """The sample of a mosaic, with a window for each site of each window."""
    height, width = (length // 2 * 2 for length in sample.shape[2:])
    sites = [sample[:, :, y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]
    corners = np.tile(layout.corners // np.array([1, 2, 2]), (4, 1))
    return np.concatenate(sites, axis=1), Layout(site_shape(layout.shape), corners)


def site_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return *shape[:-2], *((length + 1) // 2 for length in shape[-2:])


def _some(windows: NDArray[Any]) -> NDArray[Any]:
    return windows[:: max(windows.size // _ENOUGH_PIXELS, 1)]
