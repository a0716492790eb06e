"""How an image is cut up: chunks and shards for storage, regions of whole shards, and tiles within them."""

import itertools
import math
from collections.abc import Iterator

from pipeline.image import Box, Image
from pipeline.image.planes import channel_axes

Shape = tuple[int, ...]

_CHUNK_SIDE = 512
_SHARD_SIDE = 1024


def chunk_shape(image: Image) -> Shape:
    """What a reader of the output decodes at once: part of one plane, or several planes if they are tiny."""
    shape = [
        min(n, _CHUNK_SIDE) if axis in "YX" else 1 for axis, n in zip(image.axes, image.shape, strict=True)
    ]
    if image.colour:
        samples = channel_axes(image)[-1]
        shape[samples] = min(image.shape[samples], 4)
    return _batched(image, tuple(shape), (_CHUNK_SIDE // 2) ** 2)


def shard_shape(image: Image) -> Shape:
    """One file of the output. It depends on the image alone, so that any schedule writes the same files."""
    longest = _CHUNK_SIDE if _is_deep(image) else _SHARD_SIDE
    shape = tuple(
        round_up(min(length, longest), side) if axis in "YX" else side
        for axis, length, side in zip(image.axes, image.shape, chunk_shape(image), strict=True)
    )
    return _batched(image, shape, _SHARD_SIDE**2)


def region_shapes(image: Image, tile: int) -> Iterator[Shape]:
    """Ever larger boxes of whole shards, from the least that holds a tile up to the whole image."""
    y, x = image.axes.index("Y"), image.axes.index("X")
    shape = list(shard_shape(image))
    for axis in () if _is_deep(image) else (y, x):
        shape[axis] = round_up(min(tile, image.shape[axis]), shape[axis])
    yield tuple(shape)
    # The planes and bands of one input chunk come first, because reading one of them decodes them all.
    others = _other_axes(image)
    for axes, lengths in ((others, _depths(image)), ([x, y], image.shape), (others, image.shape)):
        while short := [axis for axis in axes if shape[axis] < lengths[axis]]:
            shape[min(short, key=shape.__getitem__) if x in axes else short[0]] *= 2
            yield tuple(shape)


def box_shape(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)


def widen(image: Image, box: Box, rim: int) -> Box:
    """The box with a rim along Y and X, as far as the plane goes."""
    return tuple(
        slice(max(span.start - rim, 0), min(span.stop + rim, length)) if axis in "YX" else span
        for axis, span, length in zip(image.axes, box, image.shape, strict=True)
    )


def cut(span: slice, most: int, least: int = 1) -> list[slice]:
    """Equal parts no longer than `most`, unless they would be shorter than `least`. So no tail is short."""
    length = span.stop - span.start
    count = max(min(-(-length // most), length // max(least, 1)), 1)
    edges = [span.start + length * part // count for part in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def round_up(length: int, unit: int) -> int:
    return -(-length // unit) * unit


def read_depth(image: Image) -> int:
    """How many planes and bands a read of one of them decodes."""
    return math.prod(_depths(image))


def _is_deep(image: Image) -> bool:
    """Then regions are narrow and deep. That adds work on rims, but decodes each chunk far less often."""
    return read_depth(image) > 8


def _depths(image: Image) -> Shape:
    x = image.axes.index("X")
    chunks = image.chunks or [length if axis > x else 1 for axis, length in enumerate(image.shape)]
    sides = zip(image.axes, chunks, image.shape, strict=True)
    return tuple(1 if axis in "YX" else min(side, length) for axis, side, length in sides)


def _other_axes(image: Image) -> list[int]:
    """All but Y and X: those that the input's chunks span, and then the rest, each innermost first."""
    others, depths = (
        [position for position, axis in enumerate(image.axes) if axis not in "YX"],
        _depths(image),
    )
    return sorted(others, key=lambda axis: (depths[axis] == 1, -axis))


def _batched(image: Image, unit: Shape, samples: int) -> Shape:
    """Whole multiples of `unit` along the axes other than Y and X, up to so many samples."""
    shape = list(unit)
    for axis in _other_axes(image):
        shape[axis] *= max(min(samples // math.prod(shape), -(-image.shape[axis] // unit[axis])), 1)
    return tuple(shape)
