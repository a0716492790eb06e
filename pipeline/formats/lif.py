"""Leica LIF. liffile finds the images and their axes. The tiles of a mosaic are series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from liffile import LifFile

from pipeline.formats.raw import raw_pixels
from pipeline.formats.series import image_of, placed, source_of, split, step, within_five_axes
from pipeline.image import Image, Source
from pipeline.image.metadata import Axis, Channel, Metadata, fewer_bits
from pipeline.storage import Place

_DESCRIPTION = "./Data/Image/ImageDescription"
_BLUE = "3"
_COLOURS = {
    **{"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"},
    **{"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"},
}


def open_lif(path: Place, series: int | None = None) -> Source:
    images, omitted = list[Image](), []
    with path.open() as file, LifFile(file) as lif:
        for stored in lif.images:
            if why := _why_no_image(stored):
                omitted.append(f"{stored.path}, which {why}")
            else:
                images += _tiles(_image(path, stored), stored.tilescan)
    return source_of(path, list(within_five_axes(images)), series, omitted=omitted)


def _why_no_image(stored: Any) -> str | None:
    if stored.is_flim:
        return "holds photon arrival times"
    if len(_dimensions(stored)) < 2:
        return "has no planes"
    try:
        return "was not acquired to its end" if stored.memory_block.size < stored.nbytes else None
    except (AssertionError, ValueError):
        return "has channels of several types, or in an order that liffile cannot read"


def _channels(stored: Any) -> list[Any]:
    return sorted(stored.xml_element.findall(f"{_DESCRIPTION}/Channels/*"), key=_bytes)


def _dimensions(stored: Any) -> list[Any]:
    """In the order of `stored.sizes`."""
    found = stored.xml_element.findall(f"{_DESCRIPTION}/Dimensions/*")
    return sorted((each for each in found if int(each.get("NumberOfElements")) > 1), key=_bytes, reverse=True)


def _bytes(element: Any) -> int:
    return int(element.get("BytesInc"))


def _image(path: Place, stored: Any) -> Image:
    channels, dimensions = _channels(stored), iter(_dimensions(stored))
    of_channels = {name: size for name, size in stored.sizes.items() if name[0] in "CS"}
    offsets = np.reshape(list(map(_bytes, channels)), list(of_channels.values()))
    if stored.sizes.get("S") == 3 and channels[0].get("ChannelTag") == _BLUE:
        offsets = offsets[..., ::-1]
    strides, steps = [], []
    for name in stored.sizes:
        if name in of_channels:
            (stride,) = np.unique(np.diff(offsets, axis=list(of_channels).index(name)))
            strides.append(int(stride))
            steps.append(Axis())
        else:
            strides.append(_bytes(dimension := next(dimensions)))
            steps.append(_step(dimension) if name in "XYZT" else Axis())
    letters = [name if name in "XYZTCSM" else None for name in stored.sizes]
    described = _described(stored, channels)
    bands = next((name for name in stored.sizes if name in "λΛ"), None)
    if bands and not of_channels:
        letters[list(stored.sizes).index(bands)] = "C"
        described = tuple(Channel(f"{metres * 1e9:.4g} nm") for metres in stored.coords.get(bands, ()))
    offset = stored.memory_block.offset + int(offsets.flat[0])
    bits = fewer_bits(max(int(each.get("Resolution")) for each in channels), stored.dtype)
    pixels = raw_pixels(path, offset, stored.shape, stored.dtype, strides)
    metadata = Metadata(channels=described, significant_bits=bits)
    return image_of(pixels, stored.shape, stored.dtype, letters, steps, metadata, name=stored.path)


def _step(dimension: Any) -> Axis:
    """The length runs from the first pixel's centre to the last one's."""
    factor, unit = (1e6, "micrometer") if dimension.get("Unit") == "m" else (1, dimension.get("Unit"))
    return step(factor * float(dimension.get("Length")) / (int(dimension.get("NumberOfElements")) - 1), unit)


def _described(stored: Any, channels: list[Any]) -> tuple[Channel, ...]:
    if "S" in stored.sizes or len(channels) != stored.sizes.get("C", 1):
        return ()
    # Older releases of liffile find no names.
    names = stored.coords.get("C", [each.findtext("*[Key='DyeName']/Value") for each in channels])
    return tuple(
        Channel(str(name) if name else None, _COLOURS.get(each.get("LUTName")))
        for name, each in zip(names, channels, strict=True)
    )


def _tiles(image: Image, scan: Any) -> Iterator[Image]:
    tiles = split(image, "M", "tile")
    if scan is None or len(scan.tiles) != len(tiles):
        return iter(tiles)
    pairs = zip(tiles, scan.tiles, strict=True)
    return (placed(tile, X=at["pos_x"] * 1e6, Y=at["pos_y"] * 1e6) for tile, at in pairs)
