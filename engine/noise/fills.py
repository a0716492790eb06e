"""Pixels that hold no measurement, though no tag says so: fill values, and strips at an end of the range."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import extremes
from engine.noise.sparse import is_sparse

_MOST_FILLS = 3
"""At each end of the range. A detector may mark its gaps with −1 and its bad pixels with −2."""
_FEWEST_PIXELS = 4
_GAP = 4
"""In widths of the outermost 1% of the data. For Gaussian noise that makes about 6σ."""
_RUN = 32


def find_fills(windows: NDArray[Any]) -> tuple[float, ...]:
    """Values that are repeated, and lie far beyond all the others."""
    if all(np.count_nonzero(windows == end) < _FEWEST_PIXELS for end in extremes(windows)):
        return ()
    values = np.sort(windows, axis=None)
    values = values[: np.searchsorted(values, values.dtype.type(np.nan))]
    low = _apart(values)
    if low and is_sparse(windows, low[0]):
        low = []
    return tuple(sorted({*low, *(0.0 - value for value in _apart(np.negative(values[::-1], order="C")))}))


def _apart(values: NDArray[Any]) -> list[float]:
    """The lowest few of these sorted values, if a gap follows them."""
    start = 0
    fills: list[float] = []
    while start < len(values) and len(fills) < _MOST_FILLS:
        stop = int(np.searchsorted(values, values[start], side="right"))
        rest = values[stop:]
        if stop - start < _FEWEST_PIXELS or len(rest) < 32:
            break
        fills.append(float(values[start]))
        edge = len(rest) // 10_000  # A stray pixel or two may lie in the gap.
        inner = max(len(rest) // 100, 8, int(np.searchsorted(rest, rest[edge], side="right")))
        # Halves, so that the extremes of the type do not overflow.
        fill, near, far = fills[-1] / 2, float(rest[edge]) / 2, float(rest[min(inner, len(rest) - 1)]) / 2
        if far > near and (near - fill) / _GAP > far - near:
            more = _apart(rest) if rest[0] == rest[edge] else []
            return [*fills, *more][:_MOST_FILLS]
        start = stop
    return []


def without_fills(windows: NDArray[Any], fills: tuple[float, ...]) -> NDArray[Any]:
    return np.where(np.isin(windows, fills), np.nan, windows) if fills else windows


def without_strips(windows: NDArray[Any]) -> NDArray[Any]:
    """Set aside long runs of zero and of the extreme values: borders, seams, saturated areas."""
    for value in {0.0, *extremes(windows)}:
        if (count := np.count_nonzero(found := windows == value)) < _RUN or is_sparse(windows, value):
            continue
        strips = _in_runs(found) | _in_runs(found.swapaxes(1, 2)).swapaxes(1, 2)
        # Where the value is common outside the runs too, as with few photons, they come about by chance.
        inside = np.count_nonzero(strips)
        if inside and count - inside < 0.2 * (np.count_nonzero(windows == windows) - inside):
            windows = np.where(strips, np.nan, windows)
    return windows


def _in_runs(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """An opening along the last axis, by doubling."""
    if flags.shape[-1] < _RUN:
        return np.zeros_like(flags)
    steps = [2**power for power in range(_RUN.bit_length() - 1)]
    starts, covered = flags, np.zeros_like(flags)
    for step in steps:
        starts = starts[..., step:] & starts[..., :-step]
    covered[..., : starts.shape[-1]] = starts
    for step in steps if starts.any() else ():
        covered[..., step:] |= covered[..., :-step].copy()
    return covered
