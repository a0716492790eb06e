"""A repair as lazy pixels. A value depends on its place in the plane, never on the box that is read."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image
from pipeline.image.planes import (
    channels_in,
    from_planes,
    plane_shape,
    read_opaque,
    read_stored,
    stack_axes,
    to_floats,
)
from pipeline.schedule.casting import brightest, cast, unchanged
from pipeline.schedule.grid import box_shape, cut, round_up

_SIDE = 512
"""A box is repaired in pieces of this side, which bounds the memory."""
_COPIES = 12


class Piece(NamedTuple):
    """A part of one channel of one plane, with its halo. Past the plane's border it is mirrored."""

    values: NDArray[np.float64]
    """NaN where invalid."""
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    plane: tuple[int, ...]
    """Its index along each axis that stacks planes."""
    channel: int
    is_opaque: NDArray[np.bool_] | bool


class Layer(ABC):
    name: ClassVar[str]
    halo: ClassVar[int]
    cell: ClassVar[int] = 1
    """Pieces start and end on a grid of this side."""

    def __init__(self, below: Image, dtype: np.dtype[Any]) -> None:
        self.below, self._dtype = below, dtype

    @abstractmethod
    def repair(self, piece: Piece) -> NDArray[np.float64]:
        """The piece's values within its halo."""

    def as_image(self) -> Image:
        working = _COPIES * 8 * (_SIDE + 2 * self.halo) ** 2
        return replace(
            self.below,
            pixels=self,
            dtype=self._dtype,
            in_memory=False,
            read_bytes=self.below.read_bytes + working,
        )

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        image, planes = self.below, None
        for stored, window, pieces in self._parts(box):
            if planes is None:
                sides = [box_shape(box)[image.axes.index(axis)] for axis in "YX"]
                planes = np.empty((*stored.shape[:2], *sides), self._dtype)
            part = planes[:, :, *window]
            part[:] = unchanged(stored, self._dtype, image.nodata)
            for at, piece, core in pieces:
                after = self.repair(piece)[core]
                keep = (after == stored[at]) | np.isnan(after)
                part[at] = cast(after, stored[at], keep, self._dtype, image.nodata, brightest(image))
        assert planes is not None
        return from_planes(image, planes, box)

    def count(self, box: Box) -> int:
        before, after = unchanged(self.below.pixels[box], self._dtype, self.below.nodata), self[box]
        return int(np.count_nonzero((after != before) & (after == after)))

    def _parts(self, box: Box) -> Iterator[tuple[NDArray[Any], Box, Iterator[tuple[Any, Piece, Box]]]]:
        """For each: its stored planes, where they lie in the box's, and its pieces.

        With a piece come its place among those planes, and the part of its repair that was asked for.
        """
        y, x = (box[self.below.axes.index(axis)] for axis in "YX")
        for rows, columns in itertools.product(cut(y, _SIDE), cut(x, _SIDE)):
            window = (_moved(rows, y.start), _moved(columns, x.start))
            stored, pieces = self._read(box, (rows, columns))
            yield stored, window, pieces

    def _read(self, box: Box, spans: Box) -> tuple[NDArray[Any], Iterator[tuple[Any, Piece, Box]]]:
        image = self.below
        starts = [span.start // self.cell * self.cell for span in spans]
        rows, columns = (
            _mirrored(np.arange(start - self.halo, round_up(span.stop, self.cell) + self.halo), length)
            for start, span, length in zip(starts, spans, plane_shape(image), strict=True)
        )
        extent = list(box)
        for axis, indices in zip("YX", (rows, columns), strict=True):
            extent[image.axes.index(axis)] = slice(int(indices.min()), int(indices.max()) + 1)
        stored, valid = read_stored(image, tuple(extent))
        opaque = None if image.alpha is None else read_opaque(image, tuple(extent))
        padded = np.ix_(rows - rows.min(), columns - columns.min())

        def pieces() -> Iterator[tuple[Any, Piece, Box]]:
            planes = itertools.product(
                *(range(box[axis].start, box[axis].stop) for axis in stack_axes(image))
            )
            channels = [
                (at, channel) for at, channel in enumerate(channels_in(image, box)) if channel is not None
            ]
            for (number, plane), (position, channel) in itertools.product(enumerate(planes), channels):
                at = number, position
                values = to_floats(stored[at], None if valid is None else valid[at])[padded].astype(float)
                piece = Piece(values, rows, columns, plane, channel, opaque is None or opaque[at][padded])
                yield at, piece, tuple(map(_moved, spans, starts))

        return stored[:, :, _moved(spans[0], rows.min()), _moved(spans[1], columns.min())], pieces()


def _moved(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def _mirrored(indices: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Without repeating the edge, which would make a hot pixel there two wide."""
    period = max(2 * length - 2, 1)
    return np.minimum(indices % period, -indices % period)
