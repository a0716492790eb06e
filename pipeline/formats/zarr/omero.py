"""How a viewer should show an OME-Zarr image's channels."""

import re
from typing import Any

import numpy as np

from pipeline.image import Image
from pipeline.image.metadata import Channel
from pipeline.image.planes import stored_nodata

_RGB = ("FF0000", "00FF00", "0000FF")
_PALETTE = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_WHITE = "FFFFFF"


def read_channels(omero: dict[str, Any]) -> list[Channel]:
    channels = []
    for channel in omero.get("channels") or ():
        colour, label = str(channel.get("color")).lstrip("#").upper(), channel.get("label")
        name = None if label is None else str(label)
        channels.append(Channel(name, colour if re.fullmatch("[0-9A-F]{6}", colour) else None))
    return channels


def shown_channels(image: Image) -> list[Channel]:
    """The name and colour of each channel. Viewers need both, so they are made up where unknown."""
    count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
    known = image.metadata.channels if len(image.metadata.channels) == count else (Channel(),) * count
    shown = []
    for index, channel in enumerate(known):
        name, colour = f"Channel {index}", _PALETTE[index % len(_PALETTE)]
        if index == image.alpha:
            name, colour = "Alpha", _WHITE
        elif image.colour and index < 3:
            name, colour = ("Red", "Green", "Blue")[index], _RGB[index]
        elif count - (image.alpha is not None) == 1:
            colour = _WHITE
        shown.append(Channel(channel.name or name, (channel.colour or colour).upper()))
    return shown


def omero(smallest: Image) -> dict[str, Any]:
    """The `omero` metadata, with contrast limits from the middle plane of the pyramid's smallest level."""
    channels = [
        {
            "label": channel.name,
            "color": channel.colour,
            "window": _window(smallest, index),
            "active": index != smallest.alpha,
            "inverted": smallest.metadata.min_is_white,
        }
        for index, channel in enumerate(shown_channels(smallest))
    ]
    return {"channels": channels, "rdefs": {"model": "color" if len(channels) > 1 else "greyscale"}}


def _window(image: Image, channel: int) -> dict[str, float]:
    box = tuple(
        slice(0, n)
        if letter in "YX"
        else slice(channel, channel + 1)
        if letter == "C"
        else slice(n // 2, n // 2 + 1)
        for letter, n in zip(image.axes, image.shape, strict=True)
    )
    pixels = image.pixels[box]
    valid = np.isfinite(pixels) & (True if image.valid is None else image.valid[box])
    if (nodata := stored_nodata(image.nodata, image.dtype)) is not None:
        valid &= pixels != nodata
    start, end = (float(pixels[valid].min()), float(pixels[valid].max())) if valid.any() else (0.0, 0.0)
    end = start + 1 if start == end else end
    low, high = start, end
    if image.dtype.kind != "f":
        low, high = float(np.iinfo(image.dtype).min), float(np.iinfo(image.dtype).max)
        # Stretching red, green and blue apart would change the colours.
        if (image.colour and image.dtype == np.uint8) or end > high:
            start, end = low, high
    return {"min": low, "max": high, "start": start, "end": end}
