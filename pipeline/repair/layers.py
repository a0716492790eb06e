"""The three repairs."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.repair import gaps, hot_pixels
from engine.repair.stripes import Floats, fit_stripes, measure_steps
from pipeline.image import Box, Image
from pipeline.image.planes import channel_box, from_planes, plane_shape, read_planes, to_planes
from pipeline.noise.sample import read_sample
from pipeline.repair.layer import Layer, Piece
from pipeline.schedule.grid import box_shape

_STRETCH, _STRETCHES = 512, 4
"""A longer line is measured in so many stretches of this length."""
_LINES_AT_ONCE = 256
_KEPT_BYTES = 2**24


class HotPixels(Layer):
    name, halo = "hot-pixels", hot_pixels.HALO

    @cached_property
    def least_heights(self) -> list[float]:
        return [
            hot_pixels.least_height(windows.astype(float))
            for windows in read_sample(self.below, windows=32)[0]
        ]

    def repair(self, piece: Piece) -> NDArray[np.float64]:
        rows, columns, levels = hot_pixels.find_hot_pixels(piece.values, self.least_heights[piece.channel])
        values = piece.values[self.halo : -self.halo, self.halo : -self.halo]
        values[rows, columns] = levels
        return values


class Stripes(Layer):
    """A plane's stripes are estimated when it is first read, and kept while its regions are."""

    name, halo = "stripes", 2

    def __init__(self, below: Image, dtype: np.dtype[Any]) -> None:
        super().__init__(below, dtype)
        self._of_plane = lru_cache(max(_KEPT_BYTES // (16 * sum(plane_shape(below))), 16))(self._estimate)
        self._estimating = threading.Lock()

    def repair(self, piece: Piece) -> NDArray[np.float64]:
        with self._estimating:
            (row_offsets, row_gains), (offsets, gains) = self._of_plane(piece.plane, piece.channel)
        values, rows, columns = piece.values[2:-2, 2:-2], piece.rows[2:-2, None], piece.columns[2:-2]
        even = ((values - row_offsets[rows]) / (1 + row_gains[rows]) - offsets[columns]) / (
            1 + gains[columns]
        )
        return np.where(_is_constant(piece.values), values, even)

    def _estimate(self, plane: tuple[int, ...], channel: int) -> list[tuple[Floats, Floats]]:
        return [fit_stripes(self._steps(plane, channel, turned)) for turned in (False, True)]

    def _steps(self, plane: tuple[int, ...], channel: int, turned: bool) -> Floats:
        order = -1 if turned else 1
        lines, length = plane_shape(self.below)[::order]
        stretches = [slice(0, length)]
        if length > _STRETCH * _STRETCHES:
            middles = (length * (2 * n + 1) // (2 * _STRETCHES) for n in range(_STRETCHES))
            stretches = [slice(middle - _STRETCH // 2, middle + _STRETCH // 2) for middle in middles]
        steps: list[Floats] = [np.zeros((0, 5))]
        for start in range(0, lines - 1, _LINES_AT_ONCE):
            some = slice(start, min(start + _LINES_AT_ONCE + 1, lines))
            boxes = (
                channel_box(self.below, plane, channel, *(some, stretch)[::order]) for stretch in stretches
            )
            parts = (read_planes(self.below, box)[0, 0] for box in boxes)
            steps.append(measure_steps(np.hstack([part.T if turned else part for part in parts])))
        return np.vstack(steps)


class Gaps(Layer):
    name, halo, cell = "gaps", gaps.HALO, gaps.CELL

    def as_image(self) -> Image:
        return replace(super().as_image(), valid=self.below.valid and _WithFilled(self))

    def repair(self, piece: Piece) -> NDArray[np.float64]:
        if (wanted := _wanted(piece)).any():
            return gaps.fill_gaps(piece.values, wanted)
        return piece.values[self.halo : -self.halo, self.halo : -self.halo]

    def count(self, box: Box) -> int:
        return int(self.filled(box).sum())

    def filled(self, box: Box) -> NDArray[np.bool_]:
        planes = to_planes(self.below, np.zeros(box_shape(box), bool))
        for _, window, pieces in self._parts(box):
            for at, piece, core in pieces:
                planes[at][window] = _wanted(piece)[self.halo :, self.halo :][core]
        return from_planes(self.below, planes, box)


@dataclass(frozen=True)
class _WithFilled:
    layer: Gaps

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        assert self.layer.below.valid is not None
        return self.layer.filled(box) | self.layer.below.valid[box]


def _wanted(piece: Piece) -> NDArray[np.bool_]:
    """What is transparent is meant to be."""
    return gaps.narrow_gaps(np.isnan(piece.values)) & piece.is_opaque


def _is_constant(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Within a rim of 2, whether a pixel lies among 3 × 3 that are alike, as a fill or saturation does."""
    from scipy.ndimage import maximum_filter  # slow to import

    along = (values[:, :-2] == values[:, 1:-1]) & (values[:, 2:] == values[:, 1:-1])
    across = (values[:-2] == values[1:-1]) & (values[2:] == values[1:-1])
    middles = along[:-2] & along[1:-1] & along[2:] & across[:, 1:-1]
    return (maximum_filter(middles, 3) if middles.any() else middles)[1:-1, 1:-1]
