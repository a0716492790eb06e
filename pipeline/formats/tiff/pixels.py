"""Windows of a TIFF series, read in the way that its layout makes cheapest."""

import itertools
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.spool import BATCH_BYTES, Spool, check_segment, read_rows
from pipeline.formats.tiff import segments
from pipeline.formats.tiff.pages import Page, Series, damaged, segment_shape
from pipeline.image import Box

_SPOOLED_ROWS = 8192
"""Strips are wanted until the regions have passed them: a few rows of regions, with their halos."""
_MOST_SPOOLED = 2**32


class SeriesPixels:
    """Raw rows are read by offset. Other segments are decoded whole, and spooled if only a part is wanted."""

    def __init__(self, series: Series, fill: float = 0, *, for_gis: bool = False) -> None:
        key = series.key
        self._pages, self._fill, self._dtype = series.pages, fill, np.dtype(key.dtype.name)
        self._for_gis = for_gis
        self._page_shape: tuple[int, ...] = key.shaped
        self._long_axes = [axis for axis, size in enumerate(series.shape) if size > 1]
        self._stack = stack_shape(series.shape, key.shaped)

        pages = [page for page in series.pages if page]
        pieces = [
            self._piece_shape(page) for page in {(id(page.key), page.whole): page for page in pages}.values()
        ]
        slot = max(pieces, key=math.prod)
        piece_bytes = math.prod(slot) * self._dtype.itemsize
        check_segment(pages[0].path, piece_bytes)
        stored = max((int(page.counts.max()) for page in pages if not segments.is_raw(page.key)), default=0)
        # The stored bytes, the decoder's result, and a copy in another byte order or of a part.
        self.read_bytes = stored + 2 * piece_bytes + BATCH_BYTES
        if segments.needs_gdal(key, for_gis):
            self.read_bytes += 3 * stored + 2 * piece_bytes
        band = _SPOOLED_ROWS * key.imagewidth * key.samplesperpixel * self._dtype.itemsize
        # Plain tiles are wanted again only for the next region's halo.
        plain_tiles = key.is_tiled and slot[2] <= 4
        self._spool = Spool(slot, self._dtype, 2**26 if plain_tiles else max(2**29, band))

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        spans = iter(box[axis] for axis in self._long_axes)
        full = [next(spans) if size > 1 else slice(0, 1) for size in (*self._stack, *self._page_shape)]
        result = np.empty([span.stop - span.start for span in full], self._dtype)
        stack, window = full[:-5], full[-5:]
        if (pages := math.prod(result.shape[:-5])) > 1:
            # The regions beside a deep one want the same pages, and those behind it half of them.
            self._spool.make_room(
                min(3 * pages // 2 * math.prod(self._page_shape) * result.itemsize, _MOST_SPOOLED)
            )
        for at in np.ndindex(result.shape[:-5] if result.size else (0,)):
            number = 0
            for size, span, step in zip(self._stack, stack, at, strict=True):
                number = number * size + span.start + step
            page = self._pages[number]
            if page is None:
                result[at] = self._fill
                continue
            with page.path.open() as file:
                try:
                    self._read_page(file, number, page, window, result[at])
                except (ValueError, RuntimeError, EOFError, IndexError) as error:
                    raise damaged(page.path, error) from error
        return result.reshape([span.stop - span.start for span in box])

    def _segment_shape(self, page: Page) -> tuple[int, ...]:
        return self._page_shape[1:4] if page.whole else segment_shape(page.key)

    def _piece_shape(self, page: Page) -> tuple[int, int, int]:
        """What is read at once, as (y, x, samples): an encoded segment, or some rows of a raw one."""
        depth, height, width = self._segment_shape(page)
        rows = depth * height
        if segments.is_raw(page.key):
            rows = min(rows, max(1, BATCH_BYTES // segments.row_bytes(page.key, width)))
        return rows, width, self._page_shape[4]

    def _read_page(
        self, file: IO[bytes], number: int, page: Page, window: list[slice], out: NDArray[Any]
    ) -> None:
        steps = (1, *self._segment_shape(page))
        grid = [-(-size // step) for size, step in zip(self._page_shape, steps, strict=False)]
        cuts = [list(_cut(span, step)) for span, step in zip(window, steps, strict=False)]
        for (s, _, out_s), (k, in_z, out_z), (j, in_y, out_y), (i, in_x, out_x) in itertools.product(*cuts):
            index = ((s * grid[1] + k) * grid[2] + j) * grid[3] + i
            for z, target in enumerate(out[out_s.start, out_z, out_y, out_x], in_z.start):
                if not page.whole and not page.counts[index]:
                    target[...] = self._fill
                    continue
                # The layers of a volume's tile count as further rows.
                rows = slice(z * steps[2] + in_y.start, z * steps[2] + in_y.stop)
                read = self._read_raw if segments.is_raw(page.key) else self._read_encoded
                read(file, number, page, index, (rows, in_x, window[4]), target)

    def _read_encoded(
        self, file: IO[bytes], number: int, page: Page, index: int, window: Box, out: NDArray[Any]
    ) -> None:
        def decode() -> NDArray[Any]:
            file.seek(int(page.offsets[index]))
            segment = segments.decode(page, file.read(int(page.counts[index])), index, self._for_gis)
            if len(segment) > 1:
                missing = self._segment_shape(page)[1] - segment.shape[1]
                segment = np.pad(segment, ((0, 0), (0, missing), (0, 0), (0, 0)))
            return segment.reshape(-1, *segment.shape[2:])

        out[...] = self._spool.read((number, index), decode, window)

    def _read_raw(
        self, file: IO[bytes], number: int, page: Page, index: int, window: Box, out: NDArray[Any]
    ) -> None:
        key: Any = page.key
        rows, columns, samples = window
        step, width, _ = self._piece_shape(page)
        stride = segments.row_bytes(key, width)
        if page.whole:
            stored = self._page_shape[1] * self._page_shape[2]
            start = int(page.offsets[0]) + index * stored * stride
        else:
            stored = min(int(page.counts[index]) // stride, math.prod(self._segment_shape(page)[:2]))
            start = int(page.offsets[index])
        if rows.stop > stored:
            raise ValueError("a strip or tile is too short")
        # A request for each row is too slow for a remote file, and packed pixels start within bytes.
        by_offset = page.path.is_local and key.bitspersample % 8 == 0
        for piece, inside, target in _cut(rows, step):
            first = piece * step
            if by_offset:
                offset = start + (first + inside.start) * stride + segments.row_bytes(key, columns.start)
                height, length = out[target].shape[:2]
                data = read_rows(file, offset, stride, height, segments.row_bytes(key, length))
                out[target] = segments.unpack(key, data, length)[..., samples]
            else:

                def load(first: int = first) -> NDArray[Any]:
                    data = read_rows(file, start + first * stride, stride, min(step, stored - first), stride)
                    return segments.unpack(key, data, width)

                out[target] = self._spool.read((number, index, piece), load, (inside, columns, samples))


def stack_shape(shape: tuple[int, ...], page_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The part of `shape` that counts pages. Axes of length 1 are left out."""
    whole, page = ([size for size in sizes if size > 1] for sizes in (shape, page_shape))
    split = len(whole) - len(page)
    if split < 0 or whole[split:] != page:
        raise ValueError(f"its pages do not fit its declared shape {shape}")
    return tuple(whole[:split])


def _cut(span: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
    """Each grid cell that `span` meets: its number, and their overlap within it and within `span`."""
    for cell in range(span.start // step, -(-span.stop // step)):
        start, stop = max(span.start, cell * step), min(span.stop, (cell + 1) * step)
        yield (
            cell,
            slice(start - cell * step, stop - cell * step),
            slice(start - span.start, stop - span.start),
        )
