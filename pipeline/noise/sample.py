"""A bounded sample of an image, spread over its area and its planes.

Where it looks depends on the shape and the pixels alone, so every format and schedule gives the same model.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise import Layout
from pipeline.image import Image
from pipeline.image.planes import channel_count, plane_shape, read_planes, stack_axes, whole

_SIDE = 64
_MOST_VALUES = 2**23
"""Over all channels. An image this small is also read in one piece, which decodes each chunk only once."""
_SEARCHES = 128
_BATCH = 16
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)
"""Powers of the root of x⁴ = x + 1. Their multiples, modulo 1, fill a cube evenly and never repeat."""

Cell = tuple[int, int, int]
"""A window's plane, row and column in the grid of windows."""
Floats = NDArray[np.floating[Any]]


def read_sample(image: Image, windows: int | None = None) -> tuple[Floats, Layout]:
    """(channels, windows, y, x) floats, NaN where invalid: about as many pixels as `windows` of 64×64."""
    shape = stacked_shape(image)
    windows = min(
        windows or _windows_for(image), max(_MOST_VALUES // (channel_count(image) * _SIDE**2), _BATCH)
    )
    if math.prod(image.shape) <= windows * _SIDE**2 * channel_count(image):
        return read_planes(image, whole(image)).swapaxes(0, 1), Layout.of_planes(shape)

    sampler = _Sampler(image, windows)
    # Two opposite corners touch every border, which is where fill values are.
    last = sampler.grid[0] - 1, sampler.grid[1] - 1, sampler.grid[2] - 1
    sampler.take([*_spread(sampler.grid, windows * 3 // 4), (0, 0, 0), last])
    if not sampler.found:
        sampler.take(sampler.search()[:_BATCH])
    # The rest is spent beside the windows of most contrast, which is where a slide has its tissue.
    for _ in range(windows // _BATCH):
        sampler.take(islice(sampler.frontier(), min(_BATCH, windows - len(sampler.found))))
    # A blank window tells nothing of the noise, but may be all that shows a fill value.
    kept = {cell: window for cell, (_, window) in sampler.found.items()} | sampler.blank
    corners = [(cell[0], *(span.start for span in sampler.spans(cell))) for cell in kept]
    return np.stack(list(kept.values()), axis=1), Layout(shape, np.array(corners))


def _windows_for(image: Image) -> int:
    """Measuring a pixel takes nearly as long as denoising it, and longer in colour, so a share must do."""
    total = math.prod(stacked_shape(image)) // _SIDE**2
    return min(max(total // 12, 84) if image.colour else max(total // 6, 160), 256)


def stacked_shape(image: Image) -> tuple[int, ...]:
    """The lengths of the axes that stack planes, but for those of 1, then the height and the width."""
    return *(image.shape[axis] for axis in stack_axes(image) if image.shape[axis] > 1), *plane_shape(image)


class _Sampler:
    """Reads windows on a grid, and keeps those that are not blank."""

    def __init__(self, image: Image, windows: int) -> None:
        self._image, self._stack = image, [image.shape[axis] for axis in stack_axes(image)]
        height, width = plane_shape(image)
        self._tall = min(height, _SIDE**2 // min(width, _SIDE))
        self._wide = min(width, _SIDE**2 // self._tall)
        small = math.prod(image.shape) <= min(_MOST_VALUES, 8 * windows * _SIDE**2 * channel_count(image))
        self._loaded = read_planes(image, whole(image)) if small else None
        self._seen: set[Cell] = set()
        self.grid = math.prod(self._stack), -(-height // self._tall), -(-width // self._wide)
        self.found: dict[Cell, tuple[float, Floats]] = {}
        self.blank: dict[Cell, Floats] = {}

    def take(self, cells: Iterable[Cell]) -> None:
        new = [cell for cell in dict.fromkeys(cells) if cell not in self._seen]
        self._seen.update(new)
        for cell, window in zip(new, self._map(self._read, new), strict=True):
            if contrast := _contrast(window):
                self.found[cell] = contrast, window
            elif all(np.isnan(other).all() for other in self.blank.values()):
                self.blank = {cell: window}

    def frontier(self) -> Iterable[Cell]:
        """The unread neighbours of what was found, those of most contrast first."""
        for plane, row, column in sorted(self.found, key=lambda cell: -self.found[cell][0]):
            for y, x in (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1):
                if 0 <= y < self.grid[1] and 0 <= x < self.grid[2] and (plane, y, x) not in self._seen:
                    yield plane, y, x

    def search(self) -> list[Cell]:
        """Look for anything at all, in wider reads. They cost little more, since whole chunks are decoded."""
        span = 8 if channel_count(self._image) <= 8 else 2
        planes, rows, columns = self.grid

        def look(area: Cell) -> list[Cell]:
            plane, top, left = area[0], area[1] * span, area[2] * span
            if not _contrast(self._read((plane, top, left), span)):
                return []
            ys, xs = range(top, min(top + span, rows)), range(left, min(left + span, columns))
            cells = ((plane, y, x) for y in ys for x in xs)
            return list(islice((cell for cell in cells if _contrast(self._read(cell))), 1))

        areas = _spread((planes, -(-rows // span), -(-columns // span)), _SEARCHES)
        for start in range(0, len(areas), _BATCH):
            if hits := [cell for cells in self._map(look, areas[start : start + _BATCH]) for cell in cells]:
                return hits
        return []

    def _map(self, read: Callable[[Cell], Any], cells: list[Cell]) -> list[Any]:
        """Threads hide an object store's latency, but each holds a decoded chunk."""
        if self._loaded is not None or self._image.in_memory or self._image.read_bytes >= 2**25:
            return list(map(read, cells))
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(read, cells))

    def spans(self, cell: Cell, span: int = 1) -> list[slice]:
        """A square of `span` windows. At the plane's far edges it moves back to stay whole."""
        spans = []
        for index, side, length in zip(
            cell[1:], (self._tall, self._wide), plane_shape(self._image), strict=True
        ):
            stop = min((index + span) * side, length)
            spans.append(slice(max(stop - span * side, 0), stop))
        return spans

    def _read(self, cell: Cell, span: int = 1) -> Floats:
        image, spans = self._image, self.spans(cell, span)
        if self._loaded is not None:
            return self._loaded[cell[0], :, spans[0], spans[1]]
        box = list(whole(image))
        for axis, plane in zip(stack_axes(image), np.unravel_index(cell[0], self._stack), strict=True):
            box[axis] = slice(int(plane), int(plane) + 1)
        box[image.axes.index("Y")], box[image.axes.index("X")] = spans
        return read_planes(image, tuple(box))[0]


def _spread(grid: Cell, count: int) -> list[Cell]:
    """So many cells, evenly spread, or all of them if there are no more."""
    if math.prod(grid) <= count:
        cells = np.argwhere(np.ones(grid))
    else:
        cells = ((0.5 + np.arange(count)[:, None] * _STRIDES) % 1 * grid).astype(int)
    return [(plane, row, column) for plane, row, column in cells.tolist()]


def _contrast(window: Floats) -> float:
    """Half the widest range of valid values in a channel, or 0 if the window is blank."""
    lowest, highest = np.fmin.reduce(window, axis=(1, 2)), np.fmax.reduce(window, axis=(1, 2))
    return float(np.fmax.reduce(highest.astype(float) / 2 - lowest.astype(float) / 2, initial=0))
