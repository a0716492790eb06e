"""Telling a display table, whose indices are intensities, from a palette of classes or colours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.storage import Place


def display_table(path: Place, palette: NDArray[Any]) -> list[str]:
    """The colours of `palette` (entries × RGB, 0 to 255) as RRGGBB, if it is a smooth ramp."""
    entries = len(palette)
    steps = np.abs(np.diff(palette.astype(int), axis=0)).max(axis=1, initial=0)
    # A few jumps are allowed: tables mark under- and overexposure, or overlays, in other colours.
    smooth = np.count_nonzero(steps > max(32, 384 // entries)) <= min(entries, 256) // 64
    # A class map uses a few entries and leaves the others alike.
    filled = len(np.unique(palette, axis=0)) >= max(3, min(entries, 256) // 4)
    if not (smooth and filled):
        raise InputError(
            f"{path} holds indices into a palette of classes or colours, not intensities, and an average of "
            "indices means nothing. If it is a picture, expand it: gdal_translate -expand rgb IN OUT.tif"
        )
    return [hexadecimal(colour) for colour in palette]


def hexadecimal(colour: Any) -> str:
    return bytes(int(value) for value in colour[:3]).hex().upper()


def bilevel(path: Place) -> InputError:
    return InputError(
        f"{path} is bilevel (one bit a pixel), so it has no grey levels to denoise. "
        "Denoise the grey image that it was made from."
    )
