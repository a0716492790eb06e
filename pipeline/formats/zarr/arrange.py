"""An image with its axes as OME-Zarr wants them: some of T, C, Z, Y and X, in that order."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.image import Box, Image, Pixels
from pipeline.image.metadata import Channel

_ORDER = "TCZYX"
_SAMPLES = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "FFFFFF"}


def ome_letters(image: Image) -> dict[str, str]:
    """What each axis becomes. C and S both become C, and other axes of length 1 are left out."""
    letters = {letter: letter.replace("S", "C") for letter in image.axes if letter in _ORDER + "S"}
    lengths = dict(zip(image.axes, image.shape, strict=True))
    # The innermost unknown axis is the likeliest to be depth.
    unknown = [letter for letter in reversed(image.axes) if letter not in letters and lengths[letter] > 1]
    free = [letter for letter in "ZT" if letter not in letters] + [a for a in "ZT" if lengths.get(a) == 1]
    if len(unknown) > len(free):
        raise InputError(
            f"OME-Zarr has the axes T, C, Z, Y and X, and cannot hold {image.axes} {image.shape}. Write to a "
            "plain .zarr, or say what the axes are with --axes."
        )
    for letter, place in zip(unknown, free, strict=False):
        letters.pop(place, None)
        letters[letter] = place
    return letters


def mixes_channels(image: Image) -> bool:
    """Whether several channels have several samples each, so that colour and alpha lose their place."""
    return "S" in image.axes and "C" in image.axes and image.shape[image.axes.index("C")] > 1


def arranged(image: Image) -> Image:
    """A lazy image in OME-Zarr's order. Its `pixels` are those of `image` if that is in order already."""
    letters = ome_letters(image)
    axes = "".join(letter for letter in _ORDER if letter in letters.values())
    sources = tuple(
        tuple(image.axes.index(old) for old in sorted(letters) if letters[old] == new) for new in axes
    )
    known = {letters[old]: axis for old, axis in image.metadata.axes.items() if old in letters}
    result = replace(
        image, axes=axes, metadata=replace(image.metadata, axes=known, channels=_channels(image))
    )
    if sources == tuple((axis,) for axis in range(len(image.shape))):
        return result
    return replace(
        result,
        shape=tuple(math.prod(image.shape[axis] for axis in source) for source in sources),
        pixels=_Arranged(image.pixels, image.shape, sources),
        valid=None if image.valid is None else _Arranged(image.valid, image.shape, sources),
        colour=image.colour and not mixes_channels(image),
        alpha=None if mixes_channels(image) else image.alpha,
    )


def _channels(image: Image) -> tuple[Channel, ...]:
    """A colour channel's name goes to each of its samples."""
    channels = image.metadata.channels
    if not (mixes_channels(image) and image.colour and len(channels) == image.shape[image.axes.index("C")]):
        return channels
    samples = list(_SAMPLES.items())[: image.shape[image.axes.index("S")]]
    return tuple(
        replace(channel, name=f"{channel.name or number} {name}", colour=colour)
        for number, channel in enumerate(channels)
        for name, colour in samples
    )


@dataclass(frozen=True)
class _Arranged:
    pixels: Pixels
    shape: tuple[int, ...]
    sources: tuple[tuple[int, ...], ...]
    """For each new axis the old one, or the two that it flattens."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        wanted, crop = [slice(0, 1)] * len(self.shape), [slice(None)] * len(box)
        for position, (cut, (outer, *inner)) in enumerate(zip(box, self.sources, strict=True)):
            wanted[outer] = cut
            if inner:
                count = self.shape[inner[0]]
                wanted[outer] = slice(cut.start // count, math.ceil(cut.stop / count))
                wanted[inner[0]] = slice(0, count)
                crop[position] = slice(cut.start % count, cut.start % count + cut.stop - cut.start)
        block = np.asarray(self.pixels[tuple(wanted)])
        # A mask may be of length 1 along any axis, which two flattened axes cannot be apart.
        lengths = [1] * (len(wanted) - block.ndim) + list(block.shape)
        for axis in (axis for source in self.sources if len(source) > 1 for axis in source):
            lengths[axis] = wanted[axis].stop - wanted[axis].start
        order = [axis for source in self.sources for axis in source]
        dropped = [axis for axis in range(len(wanted)) if axis not in order]
        turned = np.broadcast_to(block, lengths).transpose(order + dropped)
        return turned.reshape([math.prod(lengths[a] for a in source) for source in self.sources])[tuple(crop)]
