"""A window of a scene, from the subblocks that it touches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.czi.subblocks import Entry, decode, mask, segment
from pipeline.formats.library import read_surely
from pipeline.formats.pieces import Decoder, lengths, overlap
from pipeline.formats.raw import RawPixels, packed_strides
from pipeline.image import Box
from pipeline.storage import Place


@dataclass(frozen=True)
class Coverage:
    """Where the subblocks lie, as a mask. The last three axes are Y, X and samples."""

    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        result = np.zeros(lengths(box), bool)
        for _, _, part in self.touched(box):
            result[part] = True
        return result

    def touched(self, box: Box) -> Iterator[tuple[int, Box, Box]]:
        low, high = np.array([(span.start, span.stop) for span in box]).T
        for number in np.flatnonzero(((self.starts < high) & (self.starts + self.sizes > low)).all(axis=1)):
            yield int(number), *overlap(box, self.starts[number].tolist(), self.sizes[number].tolist())

    @property
    def shape(self) -> list[int]:
        return (self.starts + self.sizes).max(axis=0).tolist()

    @property
    def is_whole(self) -> bool:
        """Tested on the grid that the subblocks' edges make."""
        ends = np.stack([self.starts, self.starts + self.sizes])
        ranks = np.stack([np.searchsorted(np.unique(each), each) for each in np.moveaxis(ends, 2, 0)], axis=2)
        shape = ranks.max(axis=(0, 1)).tolist()
        if math.prod(shape) > 2**26:
            return False  # Only tiles that lie askew have so many edges.
        covered = np.zeros(shape, bool)
        for low, high in zip(*ranks, strict=True):
            covered[tuple(map(slice, low, high))] = True
        return bool(covered.all())


def is_read_by_offset(entry: Entry) -> bool:
    return not entry.is_compressed and entry.samples < 4


@dataclass(frozen=True)
class Mosaic:
    path: Place
    entries: Sequence[Entry]
    coverage: Coverage
    decoder: Decoder

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return read_surely(self.path, lambda: self._read(box))

    def _read(self, box: Box) -> NDArray[Any]:
        result = np.zeros(lengths(box), self.entries[0].dtype)
        with self.path.open() as file:
            for number, inner, part in self.coverage.touched(box):
                entry = self.entries[number]
                subblock = segment(file, entry.position)
                pixels = self._window(subblock, entry, self.coverage.sizes[number].tolist(), inner)
                acquired = mask(subblock)
                where = True if acquired is None else acquired[inner[-3:-1]][..., None]
                np.copyto(result[part], pixels, where=where)
        return result

    def _window(self, subblock: Any, entry: Entry, shape: list[int], box: Box) -> NDArray[Any]:
        if is_read_by_offset(entry):
            *strides, size = packed_strides(shape, entry.dtype)
            if subblock.data_size < math.prod(shape) * size:
                raise EOFError("a subblock is shorter than its pixels")
            red = subblock.data_offset + (entry.samples - 1) * size
            return RawPixels(self.path, red, (*strides, -size), entry.dtype)[box]
        if math.prod(shape[:-3]) > 1:
            return decode(subblock, entry).reshape(shape)[box]
        return self.decoder.read(
            entry.position, lambda: decode(subblock, entry).reshape(shape[-3:]), box[-3:]
        )
