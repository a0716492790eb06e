"""The sums behind the measures, taken box by box, so that memory does not grow with the image."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from typing import TypeVar

import numpy as np

from pipeline.commands.compare.pairing import Pair, Stored
from pipeline.commands.compare.ssim import WINDOW, Planes, similarity
from pipeline.image import Box, Image, boxes
from pipeline.image.planes import channels_in, megapixels, read_stored, to_floats
from pipeline.schedule.grid import cut, region_shapes
from pipeline.schedule.machine import core_count

_T = TypeVar("_T")
Advance = Callable[[float], object]

_BOX_SAMPLES = 2**22
_BLOCK_SAMPLES = 2**15
"""So many are worked on at a time, which keeps the temporary arrays in cache."""
_MOST_WORKERS = 8


@dataclass(frozen=True)
class Tally:
    values: int = 0
    skipped: int = 0
    invalid_in_one: int = 0
    squared_error: float = 0.0
    windows: int = 0
    similarity: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def tally_pair(pair: Pair, data_range: float, advance: Advance) -> Tally:
    """With a data range of 0, no window is counted."""
    return sum(_over_boxes(pair.reference, lambda box: _tally_box(pair, box, data_range), advance), Tally())


def value_range(image: Image, advance: Advance) -> float:
    """From the least valid value to the greatest, or 0 if there is none."""

    def extremes(box: Box) -> tuple[float, float]:
        values = to_floats(*_without_alpha(image, box, read_stored(image, box)))
        return np.fmin.reduce(values, None, initial=np.inf), np.fmax.reduce(values, None, initial=-np.inf)

    low, high = math.inf, -math.inf
    for least, greatest in _over_boxes(image, extremes, advance):
        low, high = min(low, float(least)), max(high, float(greatest))
    return max(high - low, 0.0)


def _over_boxes(image: Image, measure: Callable[[Box], _T], advance: Advance) -> Iterator[_T]:
    """In a fixed order, so that the sums do not depend on the threads."""
    least, *larger = region_shapes(image, 1)
    shape = [least, *(s for s in larger if math.prod(map(min, s, image.shape)) <= _BOX_SAMPLES)][-1]
    waiting, workers = boxes(image.shape, shape), min(core_count(), _MOST_WORKERS)
    with ThreadPoolExecutor(workers, "compare") as pool:
        while batch := list(itertools.islice(waiting, 8 * workers)):
            for box, result in zip(batch, pool.map(measure, batch), strict=True):
                advance(megapixels(image, box))
                yield result


def _tally_box(pair: Pair, box: Box, data_range: float) -> Tally:
    """A box counts the windows that start in it, and so reads a little further down and to the right."""
    image = pair.reference
    extent = tuple(
        slice(span.start, min(span.stop + WINDOW - 1, length)) if axis in "YX" else span
        for axis, span, length in zip(image.axes, box, image.shape, strict=True)
    )
    both = [
        _without_alpha(image, box, read) for read in (read_stored(image, extent), pair.read_other(extent))
    ]
    height, width = (span.stop - span.start for span in (box[image.axes.index(axis)] for axis in "YX"))
    planes, channels = both[0][0].shape[:2]
    total = Tally()
    for batch, channel, rows in itertools.product(
        cut(slice(0, planes), max(_BLOCK_SAMPLES // (height * width), 1)),
        range(channels),
        cut(slice(0, height), max(_BLOCK_SAMPLES // width, 4 * WINDOW)),
    ):
        block = batch, channel, slice(rows.start, rows.stop + WINDOW - 1)
        one, other = (
            to_floats(stored[block], None if valid is None else valid[block]).astype(np.float64)
            for stored, valid in both
        )
        total += _tally_block(
            one, other, (slice(None), slice(rows.stop - rows.start), slice(width)), data_range
        )
    return total


def _tally_block(one: Planes, other: Planes, core: Box, data_range: float) -> Tally:
    invalid = np.isnan(one[core]), np.isnan(other[core])
    errors = (one[core] - other[core])[~(invalid[0] | invalid[1])]
    scores = similarity(one, other, data_range) if data_range and errors.size else np.empty(0)
    scores = scores[~np.isnan(scores)]
    return Tally(
        values=errors.size,
        skipped=invalid[0].size - errors.size,
        invalid_in_one=int(np.count_nonzero(invalid[0] != invalid[1])),
        squared_error=float(np.square(errors).sum()),
        windows=scores.size,
        similarity=float(scores.sum()),
    )


def _without_alpha(image: Image, box: Box, read: Stored) -> Stored:
    kept = [channel is not None for channel in channels_in(image, box)]
    stored, valid = read
    return read if all(kept) else (stored[:, kept], None if valid is None else valid[:, kept])
