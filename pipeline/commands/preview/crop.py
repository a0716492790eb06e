"""Which part of an input a preview shows: what the user asks for, and otherwise a part with content."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pipeline.errors import InputError
from pipeline.image import Box, Image
from pipeline.image.planes import (
    channel_axes,
    channel_count,
    channel_groups,
    channels_in,
    plane_shape,
    read_planes,
    stack_axes,
    whole,
)

_PROBE_SIDE = 64
_ROUNDS = ((128, _PROBE_SIDE), (64, 4 * _PROBE_SIDE))
"""How many windows are read, and their side. The second round is for an image that seems blank."""
_MOST_BYTES = 2**31
"""Of one round's reads. A window costs the whole chunks that it touches, so large ones allow fewer."""
_FINALISTS = 8
_MOST_TRIED = 4
"""Of an input's channels and series, in search of one that is not blank."""
_LARGEST_SIDE = 1024

Place = tuple[int, ...]
"""A pixel's index along each axis."""


@dataclass(frozen=True)
class View:
    """What the user asks to see. Whatever is left open is chosen by its content."""

    at: tuple[int, int] | None = None
    plane: Mapping[str, int] = field(default_factory=dict)
    """By axis letter. An empty letter stands for the image's only stacking axis."""
    channel: int | None = None
    size: int = 256


@dataclass(frozen=True)
class Crop:
    series: int
    box: Box
    """One plane, and channels that are filtered together."""
    group: tuple[int, ...]
    """The channels of the box."""
    shown: tuple[int, ...]
    """Three of them for colour, or one."""


def choose_crop(images: Sequence[Image], view: View) -> Crop:
    """The same input and view always give the same crop."""
    if not 1 <= view.size <= _LARGEST_SIDE:
        raise InputError(f"--size {view.size} is out of range. Give 1 to {_LARGEST_SIDE} pixels.")
    subjects = ((series, group) for series, image in enumerate(images) for group in _groups(image, view))
    blank = []
    for series, group in itertools.islice(subjects, _MOST_TRIED):
        score, box = _richest(images[series], _bounds(images[series], group, view), view)
        crop = Crop(series, box, group, group if view.channel is None else (view.channel,))
        if score > 0:
            return crop
        blank.append(crop)
    return blank[0]


def _groups(image: Image, view: View) -> list[tuple[int, ...]]:
    groups = [group for group in channel_groups(image) if view.channel in (None, *group)]
    if not groups:
        raise InputError(f"There is no channel {view.channel}. Give 0 to {channel_count(image) - 1}.")
    return groups


def _bounds(image: Image, group: tuple[int, ...], view: View) -> Box:
    """The part of the image in which the crop's centre may lie."""
    box, axes = list(whole(image)), channel_axes(image)
    if axes:
        channels = channels_in(image, whole(image))
        places = np.unravel_index([channels.index(c) for c in group], [image.shape[axis] for axis in axes])
        for axis, indices in zip(axes, places, strict=True):
            box[axis] = slice(int(indices.min()), int(indices.max()) + 1)
    if view.at is not None:
        height, width = plane_shape(image)
        if not (0 <= view.at[0] < height and 0 <= view.at[1] < width):
            raise InputError(
                f"--at {view.at[0]},{view.at[1]} lies outside the image. "
                f"Give Y from 0 to {height - 1} and X from 0 to {width - 1}."
            )
    at = dict(zip("YX", view.at, strict=True)) if view.at else {}
    for letter, index in (_plane(image, view.plane) | at).items():
        box[image.axes.index(letter)] = slice(index, index + 1)
    return tuple(box)


def _plane(image: Image, asked: Mapping[str, int]) -> dict[str, int]:
    lengths = {image.axes[axis]: image.shape[axis] for axis in stack_axes(image)}
    long = [letter for letter, length in lengths.items() if length > 1]
    if not long and asked == {"": 0}:
        return {}
    plane = {letter or (long[0] if len(long) == 1 else ""): index for letter, index in asked.items()}
    if all(0 <= index < lengths.get(letter, 0) for letter, index in plane.items()):
        return plane
    if not long:
        raise InputError(
            f"The image ({image.axes}) has one plane. Leave out --plane; --channel picks a channel."
        )
    ranges = " and ".join(f"{letter} from 0 to {lengths[letter] - 1}" for letter in long)
    raise InputError(
        f"--plane names no plane of this image. Give {ranges}, as in --plane {'=0,'.join(long)}=0."
    )


def _richest(image: Image, bounds: Box, view: View) -> tuple[float, Box]:
    """Probe with small windows, and judge the best of them again at the crop's own size."""
    places, affordable = _places(image, bounds), max(_MOST_BYTES // max(image.read_bytes, 1), _FINALISTS)

    def score(place: Place, side: int) -> float:
        return _content(image, _window(image, bounds, place, side))

    probed: dict[Place, float] = {}
    # Threads hide an object store's latency, but each holds a decoded chunk.
    with ThreadPoolExecutor(4 if image.read_bytes < 2**25 else 1) as pool:
        for count, side in _ROUNDS:
            batch = list(itertools.islice(places, min(count, affordable)))
            probed.update(zip(batch, pool.map(partial(score, side=side), batch), strict=True))
            if max(probed.values()) > 0:
                break
    ranked = sorted(probed, key=probed.__getitem__, reverse=True)
    finalists = [place for place in ranked[:_FINALISTS] if probed[place] > 0] or ranked[:1]
    best = max(finalists, key=partial(score, side=view.size))
    return probed[best], _window(image, bounds, best, view.size)


def _places(image: Image, bounds: Box) -> Iterator[Place]:
    """The centres of a grid of probes, in a random order that never changes."""
    along = [
        range(span.start + min(_PROBE_SIDE, span.stop - span.start) // 2, span.stop, _PROBE_SIDE)
        if letter in "YX"
        else range(span.start, span.start + 1 if letter in "CS" else span.stop)
        for letter, span in zip(image.axes, bounds, strict=True)
    ]
    grid = [len(centres) for centres in along]
    cells, most = range(math.prod(grid)), sum(count for count, _ in _ROUNDS)
    for cell in random.Random(0).sample(cells, min(len(cells), most)):
        yield tuple(
            centres[index] for centres, index in zip(along, np.unravel_index(cell, grid), strict=True)
        )


def _window(image: Image, bounds: Box, centre: Place, side: int) -> Box:
    """A square around the centre, moved and cut as far as it must be to lie in the image."""
    box = []
    for letter, length, span, index in zip(image.axes, image.shape, bounds, centre, strict=True):
        extent = min(side, length) if letter in "YX" else 1
        start = min(max(index - extent // 2, 0), length - extent)
        box.append(span if letter in "CS" else slice(start, start + extent))
    return tuple(box)


def _content(image: Image, box: Box) -> float:
    """How much structure a window has: 0 if it is flat, and down to -1 as more of it is invalid."""
    plane = read_planes(image, box)[0].mean(axis=0, dtype=np.float64)
    # Scale bars, blank margins and saturated areas have contrast, but their neighbouring pixels are equal.
    lively = np.mean(_steps(plane) > 0) if plane.size > 1 else 0
    if not lively:
        return -float(np.isnan(plane).mean())
    # Means of blocks hold structure, and little of the noise.
    tall, wide = (min(max(length // 8, 1), 8) for length in plane.shape)
    rows, columns = plane.shape[0] // tall, plane.shape[1] // wide
    means = plane[: rows * tall, : columns * wide].reshape(rows, tall, columns, wide).mean(axis=(1, 3))
    # The root ranks detail everywhere above one strong edge.
    return float(np.sqrt(np.nan_to_num(_steps(means))).mean() * lively**2)


def _steps(plane: np.ndarray) -> np.ndarray:
    return np.abs(np.concatenate([np.diff(plane, axis=axis).ravel() for axis in (0, 1)]))
