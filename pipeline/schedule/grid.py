"""How an image is cut up: chunks and shards for storage, regions of whole shards, and tiles within them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

from engine.across import BAND_RUN, Across
from pipeline.image import Box, Image
from pipeline.image.planes import channel_axes

Shape = tuple[int, ...]

_CHUNK_SIDE = 512
_SHARD_SIDE = 1024
_CROSSED_SIDE = 256
"""Of both, where planes or bands are filtered together. Regions are then deep, so they must be narrow."""
_SMALLEST_PART = 48
_NONE = Across()


def chunk_shape(image: Image, across: Across = _NONE) -> Shape:
    """What a reader of the output decodes at once: part of one plane, or several planes if they are tiny."""
    side = _crossed_side(image, across) or _CHUNK_SIDE
    shape = [min(n, side) if axis in "YX" else 1 for axis, n in zip(image.axes, image.shape, strict=True)]
    if image.colour:
        samples = channel_axes(image)[-1]
        shape[samples] = min(image.shape[samples], 4)
    return _batched(image, across, tuple(shape), (_CHUNK_SIDE // 2) ** 2)


def shard_shape(image: Image, across: Across = _NONE) -> Shape:
    """One file of the output. It does not depend on the schedule, so that any writes the same files."""
    longest = _crossed_side(image, across) or (_CHUNK_SIDE if _is_deep(image) else _SHARD_SIDE)
    shape = tuple(
        round_up(min(length, longest), side) if axis in "YX" else side
        for axis, length, side in zip(image.axes, image.shape, chunk_shape(image, across), strict=True)
    )
    return _batched(image, across, shape, _SHARD_SIDE**2 // max(band_count(image, across) // 4, 1))


def region_shapes(image: Image, tile: int, across: Across = _NONE) -> Iterator[Shape]:
    """Ever larger boxes of whole shards, from the least that holds a tile up to the whole image."""
    y, x = image.axes.index("Y"), image.axes.index("X")
    shape = list(shard_shape(image, across))
    for axis in () if _is_deep(image) else (y, x):
        shape[axis] = round_up(min(tile, image.shape[axis]), shape[axis])
    for axis in channel_axes(image) if across.bands else ():
        shape[axis] = round_up(min(image.shape[axis], BAND_RUN), shape[axis])
    yield tuple(shape)
    others = _other_axes(image)
    # The planes and bands of one input chunk come first, because reading one of them decodes them all.
    turns = [(others, _depths(image)), ([x, y], image.shape), (others, image.shape)]
    if across.axis:
        turns.insert(0, ([x, y, image.axes.index(across.axis)], image.shape))

    for axes, lengths in turns:
        while short := [axis for axis in axes if shape[axis] < lengths[axis]]:
            shape[min(short, key=partial(_side, image, shape)) if x in axes else short[0]] *= 2
            yield tuple(shape)


def part_shapes(image: Image, region: Shape, across: Across) -> Iterator[Shape]:
    """Ever smaller parts of a region. Bands that are filtered together stay so."""
    shape = list(map(min, region, image.shape))
    axes = [axis for axis, letter in enumerate(image.axes) if letter in ("Y", "X", across.axis)]
    while _side(image, shape, longest := max(axes, key=partial(_side, image, shape))) > _SMALLEST_PART:
        shape[longest] = -(-shape[longest] // 2)
        yield tuple(shape)


def _side(image: Image, shape: Sequence[int], axis: int) -> int:
    """Beside its rim, which is thinner across planes."""
    return shape[axis] * (1 if image.axes[axis] in "YX" else 6)


def band_count(image: Image, across: Across) -> int:
    """The most channels that are filtered together."""
    return max([3 if image.colour else 1, *(len(bands.channels) for bands in across.bands)])


def _crossed_side(image: Image, across: Across) -> int | None:
    if not across:
        return None
    return _CROSSED_SIDE // 2 if band_count(image, across) > (4 if across.axis else 32) else _CROSSED_SIDE


def box_shape(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)


def relative(box: Box, outer: Box) -> Box:
    return tuple(slice(s.start - at.start, s.stop - at.start) for s, at in zip(box, outer, strict=True))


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


def _batched(image: Image, across: Across, unit: Shape, samples: int) -> Shape:
    """Whole multiples of `unit` along the axes other than Y and X, up to so many samples."""
    shape, axes = list(unit), _other_axes(image)
    if across:  # Which a region must span in any case.
        crossed = [image.axes.index(across.axis)] if across.axis else channel_axes(image)
        axes = [*crossed, *(axis for axis in axes if axis not in crossed and not across.axis)]
    for axis in axes:
        most = max(min(samples // math.prod(shape), -(-image.shape[axis] // unit[axis])), 1)
        # A run of bands must be whole shards.
        shape[axis] *= 1 << most.bit_length() - 1 if across and image.shape[axis] > BAND_RUN else most
    return tuple(shape)
