"""Uncompressed pixels, read by offset once a library has said where they lie.

A memory map would count every page that was read against the process, and needs a local file.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.library import read_surely
from pipeline.formats.spool import BATCH_BYTES, read_rows
from pipeline.formats.tiff.pages import damaged
from pipeline.image import Box
from pipeline.storage import Place

READ_BYTES = 3 * BATCH_BYTES
"""What a read allocates beside its result."""

_GAP_BYTES = 2**13
"""A shorter gap is cheaper to read than to skip."""


@dataclass(frozen=True)
class RawPixels:
    file: Place
    offset: int
    """Of the first pixel."""
    strides: tuple[int, ...]
    """In bytes. Any order will do, and a negative one reverses its axis."""
    dtype: np.dtype[Any]
    """As stored."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        result = np.empty([span.stop - span.start for span in box], self.dtype.newbyteorder("="))
        pairs = zip(box, self.strides, strict=True)
        start = self.offset + sum(min(span.start * step, (span.stop - 1) * step) for span, step in pairs)
        order = np.argsort(-np.abs(self.strides), kind="stable")
        stored = np.flip(result, tuple(axis for axis, step in enumerate(self.strides) if step < 0))

        def read() -> None:
            with self.file.open() as file:
                self._fill(file, stored.transpose(order), start, [abs(self.strides[axis]) for axis in order])

        read_surely(self.file, read)
        return result

    def _fill(self, file: IO[bytes], result: NDArray[Any], start: int, strides: list[int]) -> None:
        """The inner axes make a run of bytes, the next counts runs, and the outer ones are looped over."""
        axis, run = result.ndim - 1, self.dtype.itemsize
        while axis and (result.shape[axis] == 1 or strides[axis] - run <= _GAP_BYTES):
            if (longer := run + (result.shape[axis] - 1) * strides[axis]) > BATCH_BYTES:
                break
            axis, run = axis - 1, longer
        batch, stride = max(1, BATCH_BYTES // run), max(strides[axis], 1)
        for index in np.ndindex(result.shape[:axis]):
            first = start + sum(at * step for at, step in zip(index, strides, strict=False))
            for row in range(0, result.shape[axis], batch):
                part = result[index][row : row + batch]
                rows = read_rows(file, first + row * stride, stride, len(part), run)
                part[...] = np.ndarray(part.shape, self.dtype, rows, strides=(run, *strides[axis + 1 :]))


def packed_strides(shape: Sequence[int], dtype: np.dtype[Any]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))


def raw_pixels(
    file: Place, offset: int, shape: Sequence[int], dtype: np.dtype[Any], strides: Sequence[int] = ()
) -> RawPixels:
    """Refuses a file that is too short for them. Without `strides` they are in C order."""
    strides = tuple(map(int, strides or packed_strides(shape, dtype)))
    if offset < 0 or min(shape) < 1:
        raise damaged(file, f"its header states the shape {tuple(shape)} at offset {offset}")
    last = sum(max(0, (length - 1) * step) for length, step in zip(shape, strides, strict=True))
    if (missing := offset + last + dtype.itemsize - file.await_details().size) > 0:
        raise damaged(file, f"it ends {missing:,} bytes before its pixels do")
    return RawPixels(file, offset, strides, dtype)
