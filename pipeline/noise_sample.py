"""A bounded sample of an image, spread over its area and its planes.

Where it looks depends on the shape and the pixels alone, so every format and schedule gives the same model.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image
from pipeline.planes import channel_count, plane_shape, read_planes, stack_axes, whole

WINDOWS = 256
_SIDE = 64
_MOST_VALUES = 2**23
"""Over all channels. An image this small is also read in one piece, which decodes each chunk only once."""
_MOST_PROBES = 2048
_BATCH = 16
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)
"""Powers of the root of x⁴ = x + 1. Their multiples, modulo 1, fill a cube evenly and never repeat."""

Cell = tuple[int, int, int]
"""A window's plane, row and column in the grid of windows."""
Window = NDArray[np.floating[Any]]


def read_sample(image: Image, windows: int = WINDOWS) -> Window:
    """(channels, windows, y, x) floats, NaN where invalid: about as many pixels as `windows` of 64×64."""
    height, width = plane_shape(image)
    stack = [image.shape[axis] for axis in stack_axes(image)]
    windows = min(windows, max(_MOST_VALUES // (channel_count(image) * _SIDE**2), 8))
    if math.prod(stack) * height * width <= windows * _SIDE**2:
        return read_planes(image, whole(image)).swapaxes(0, 1)

    tall = min(height, _SIDE**2 // min(width, _SIDE))
    wide = min(width, _SIDE**2 // tall)
    loaded = read_planes(image, whole(image)) if math.prod(image.shape) <= _MOST_VALUES else None

    def read(cell: Cell) -> Window:
        top, left = min(cell[1] * tall, height - tall), min(cell[2] * wide, width - wide)
        rows, columns = slice(top, top + tall), slice(left, left + wide)
        if loaded is not None:
            return loaded[cell[0], :, rows, columns]
        return read_planes(image, _box(image, np.unravel_index(cell[0], stack), rows, columns))[0]

    grid = math.prod(stack), -(-height // tall), -(-width // wide)
    # Threads hide an object store's latency, but each holds a decoded chunk.
    with ThreadPoolExecutor(4 if image.read_bytes < 2**25 else 1) as pool:
        return np.stack(_explore(grid, windows, lambda cells: pool.map(read, cells)), axis=1)


def _explore(grid: Cell, wanted: int, read: Callable[[list[Cell]], Iterator[Window]]) -> list[Window]:
    """Probe evenly, then spend the rest beside the windows of most contrast, where a slide has its tissue."""
    seen: set[Cell] = set()
    found: list[tuple[float, Cell, Window]] = []
    blank: list[Window] = []

    def visit(cells: list[Cell]) -> None:
        cells = [cell for cell in dict.fromkeys(cells) if cell not in seen]
        seen.update(cells)
        for cell, window in zip(cells, read(cells), strict=True):
            if contrast := _contrast(window):
                found.append((contrast, cell, window))
            elif not blank or np.isnan(blank[0]).all():
                blank[:] = [window]

    probes = _spread(grid)
    for probed in range(0, _MOST_PROBES, _BATCH):
        if probed >= 0.75 * wanted and len(found) >= 4:
            break
        visit(list(islice(probes, min(_BATCH, wanted))))
    for _ in range(wanted // _BATCH):
        if len(found) >= wanted:
            break
        by_contrast = sorted(found, key=lambda entry: -entry[0])
        beside = (near for _, cell, _ in by_contrast for near in _beside(cell, grid) if near not in seen)
        visit(list(islice(beside, min(_BATCH, wanted - len(found)))))
    return [window for *_, window in found] or blank


def _spread(grid: Cell) -> Iterator[Cell]:
    for index in count():
        plane, row, column = ((0.5 + index * _STRIDES) % 1 * grid).astype(int).tolist()
        yield plane, row, column


def _beside(cell: Cell, grid: Cell) -> list[Cell]:
    plane, row, column = cell
    sides = (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)
    return [(plane, y, x) for y, x in sides if 0 <= y < grid[1] and 0 <= x < grid[2]]


def _contrast(window: Window) -> float:
    """The widest range of valid values in a channel, or 0 if the window is blank."""
    ranges = np.fmax.reduce(window, axis=(1, 2)).astype(float) - np.fmin.reduce(window, axis=(1, 2))
    return float(np.fmax.reduce(ranges, initial=0))


def _box(image: Image, plane: tuple[Any, ...], rows: slice, columns: slice) -> Box:
    box = list(whole(image))
    for axis, index in zip(stack_axes(image), plane, strict=True):
        box[axis] = slice(int(index), int(index) + 1)
    box[image.axes.index("Y")], box[image.axes.index("X")] = rows, columns
    return tuple(box)
