"""From pixel values to the 8-bit panels of a preview, on scales that all its rows share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
"""(y, x, channels), with one channel or three, and NaN for every invalid pixel."""

INVALID_COLOUR = (255, 0, 255)
_CLIPPED_PERCENT = 0.5
"""At each end of a scale, so that a few hot pixels do not darken the rest."""


class Panel(NamedTuple):
    title: str
    scale: str
    pixels: NDArray[np.uint8]
    """(y, x, RGB)"""


def make_panels(noisy: Values, results: Sequence[Values], min_is_white: bool) -> list[list[Panel]]:
    """For each result: noisy, denoised, method noise and absolute method noise."""
    black, white = _stretch(noisy)[:: -1 if min_is_white else 1]
    removed = [noisy - result for result in results]
    changed = [np.abs(residual) for residual in removed if (np.abs(residual) > 0).any()]
    most = float(f"{max((_stretch(sizes)[1] for sizes in changed), default=1):.2g}")
    return [
        [
            _panel("Noisy", noisy, black, white),
            _panel("Denoised", result, black, white),
            _panel("Method noise (noisy - denoised)", residual, -most, most),
            _panel("Absolute method noise", np.abs(residual), 0, most),
        ]
        for result, residual in zip(results, removed, strict=True)
    ]


def _stretch(values: Values) -> tuple[float, float]:
    """One range for red, green and blue, which keeps the hues."""
    valid = values[~np.isnan(values)]
    if not valid.size:
        return 0, 1
    for clipped in (_CLIPPED_PERCENT, 0):
        low, high = np.percentile(valid, [clipped, 100 - clipped], method="nearest")
        if low < high:
            return low, high
    margin = max(abs(low) / 2, 1)
    return low - margin, high + margin


def _panel(title: str, values: Values, black: float, white: float) -> Panel:
    invalid = np.isnan(values).any(axis=-1, keepdims=True)
    tones = np.rint(255 * ((values - black) / (white - black)).clip(0, 1))
    # Enough digits to tell the ends apart, also where a large offset carries little contrast.
    digits = max(5, 3 + int(np.log10(max(abs(black), abs(white)) / abs(white - black))))
    scale = f"black {black:.{digits}g}, white {white:.{digits}g}"
    return Panel(title, scale, np.where(invalid, INVALID_COLOUR, tones).astype(np.uint8))
