"""Pixels that are put together from frames, files or blocks."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.library import read_surely
from pipeline.formats.spool import SEGMENT_LIMIT, Spool
from pipeline.image import Box, Pixels
from pipeline.storage import Place

_KEPT_BYTES = 2**29


def lengths(box: Box) -> list[int]:
    return [span.stop - span.start for span in box]


def overlap(box: Box, start: Sequence[int], size: Sequence[int]) -> tuple[Box, Box]:
    """What `box` shares with a piece: as a box of the piece, and as a box of the window."""
    ends = [(max(s.start, at), min(s.stop, at + n)) for s, at, n in zip(box, start, size, strict=True)]
    return (
        tuple(slice(low - at, high - at) for (low, high), at in zip(ends, start, strict=True)),
        tuple(slice(low - s.start, high - s.start) for (low, high), s in zip(ends, box, strict=True)),
    )


def cells(box: Box, size: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """The index of each cell of a regular grid that `box` touches, and their `overlap`."""
    ranges = (range(span.start // n, -(-span.stop // n)) for span, n in zip(box, size, strict=True))
    for index in itertools.product(*ranges):
        yield index, *overlap(box, [at * n for at, n in zip(index, size, strict=True)], size)


def piece_bytes(path: Place, shape: Sequence[int], dtype: np.dtype[Any]) -> int:
    """What decoding one piece whole takes: it is held as stored, as decoded, and once more on the way."""
    if (size := math.prod(shape) * dtype.itemsize) > SEGMENT_LIMIT:
        raise InputError(
            f"{path} holds {size / 2**30:.1f} GiB of pixels in one piece, and at most "
            f"{SEGMENT_LIMIT // 2**30} GiB is decoded at once. Export it again in smaller tiles or chunks."
        )
    return 3 * size


@dataclass(frozen=True)
class Stacked:
    """Parts of one shape along leading axes, in C order. One that is None reads as zeros."""

    parts: Sequence[Pixels | None]
    counts: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        outer, inner = box[: len(self.counts)], box[len(self.counts) :]
        result = np.zeros(lengths(box), self.dtype)
        for index in np.ndindex(*lengths(outer)):
            number = 0
            for at, span, count in zip(index, outer, self.counts, strict=True):
                number = number * count + span.start + at
            if (part := self.parts[number]) is not None:
                result[index] = part[inner]
        return result

    @property
    def valid(self) -> Pixels | None:
        """A mask, if parts are missing."""
        if all(part is not None for part in self.parts):
            return None
        parts = [None if part is None else Everywhere() for part in self.parts]
        return Stacked(parts, self.counts, np.dtype(bool))


class Everywhere:
    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return np.ones(lengths(box), bool)


@dataclass(frozen=True)
class Viewed:
    """Some axes of `pixels`, in any order. Each of the others is held at one index."""

    pixels: Pixels
    axes: tuple[int, ...]
    held: tuple[int, ...]
    """An index for every axis of `pixels`."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        spans = dict(zip(self.axes, box, strict=True))
        wanted = tuple(spans.get(axis, slice(at, at + 1)) for axis, at in enumerate(self.held))
        block = np.asarray(self.pixels[wanted])
        if list(block.shape) != lengths(wanted):  # A mask need only broadcast.
            block = np.broadcast_to(block, lengths(wanted))
        return np.moveaxis(block, self.axes, range(len(self.axes))).reshape(lengths(box))


class Decoder:
    """Windows of a file's compressed pieces, each (y, x, samples). A piece is decoded once for many."""

    def __init__(self, path: Place, largest: tuple[int, int, int], dtype: np.dtype[Any]) -> None:
        self._arguments = path, largest, dtype
        self.read_bytes = piece_bytes(path, largest, dtype)
        self._spool = Spool(largest, dtype, _KEPT_BYTES)

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoder, self._arguments

    def read(self, key: Hashable, decode: Callable[[], NDArray[Any]], window: Box) -> NDArray[Any]:
        return read_surely(self._arguments[0], lambda: self._spool.read(key, decode, window))
