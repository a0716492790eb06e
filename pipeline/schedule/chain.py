"""One region as a dask graph: stabilise, fill the gaps, a `map_overlap` for each stage, and restore.

Every array in the graph is (planes, channels, y, x), and has one chunk for each tile. The rim that later
stages need around the region is folded into the edge chunks, and each stage uses up its share of it.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from engine.brightness import KeepBrightness
from engine.gaps import FillGaps
from engine.stage import Covariance, Planes, Stage, Tile
from pipeline.image import Box
from pipeline.image.planes import empty_planes, plane_shape, read_stored, to_floats
from pipeline.schedule import flat
from pipeline.schedule.casting import brightest, cast, unchanged
from pipeline.schedule.grid import box_shape, cut, widen
from pipeline.schedule.plan import Plan
from pipeline.schedule.treatment import Treatment

Block = NDArray[Any]
BlockId = tuple[int, int, int, int]
Estimator = Callable[[Stage, Planes, Planes | None, Tile, Covariance], Planes]

_BAND_PIXELS = 32_768
"""Per-pixel steps take so many at a time, which keeps their temporary arrays in cache."""


class Chain:
    """Reads a region with its rim, and denoises it."""

    def __init__(self, plan: Plan, treatment: Treatment, box: Box) -> None:
        self._plan, self._groups = plan, treatment.groups_in(plan.image, box)
        self._batches, *self._tiles = plan.tiles(box)
        self._plane_shape = plane_shape(plan.image)
        extent = widen(plan.image, box, plan.reach)
        self._origin = [extent[plan.image.axes.index(axis)].start for axis in "YX"]
        self._core = [box[plan.image.axes.index(axis)] for axis in "YX"]
        # A name spares dask from hashing the pixels to make one up. Its cache needs one of each region's own.
        self._name = uuid.uuid4().hex
        self._stored, self._valid = read_stored(plan.image, extent)

    def compute(self, scheduler: Callable[..., Any]) -> Block:
        """The region as (planes, channels, y, x), in the output's type."""
        core = (slice(None), slice(None), *_relative(self._core, self._origin))
        blank = flat.is_constant(self._stored) if self._valid is None else not self._valid[core].any()
        if blank or all(group.stabiliser is None for group in self._groups):
            return unchanged(self._stored[core], self._plan.dtype, self._plan.image.nodata)
        result = empty_planes(self._plan.image, self._stored[core].shape, self._plan.dtype)
        self._graph(result).persist(scheduler=scheduler)
        return result

    def _graph(self, result: Block) -> da.Array:
        """Each chunk of it is a view of `result`, which its last task fills."""
        skewed = any(group.stabiliser and group.stabiliser.skewed for group in self._groups)
        stages = [*self._plan.stages, *[KeepBrightness()] * skewed]
        rim = sum(stage.halo for stage in stages)
        if self._valid is None:
            noisy = self._stabilised(rim)
        else:
            gaps = FillGaps()
            noisy = self._overlap(
                "fill", _fill, gaps, rim, [(self._stabilised(rim + gaps.halo), rim + gaps.halo)]
            )
        inputs = [(noisy, rim)]
        for number, stage in enumerate(stages):
            rim -= stage.halo
            inputs = [inputs[0], (self._overlap(f"stage{number}", flat.estimate, stage, rim, inputs), rim)]
        restore = partial(self._restore, noisy_rim=inputs[0][1], region=result)
        return da.map_blocks(restore, noisy, inputs[1][0], **self._layout("restore", 0, self._plan.dtype))

    def _stabilised(self, rim: int) -> da.Array:
        return da.map_blocks(partial(self._stabilise, rim=rim), **self._layout("stabilise", rim))

    def _overlap(
        self, name: str, estimator: Estimator, stage: Stage, rim: int, inputs: list[tuple[da.Array, int]]
    ) -> da.Array:
        """Run a stage over arrays with the rims given, leaving `rim`."""
        arrays, rims = zip(*inputs, strict=True)
        # dask's own mirroring would act at the region's edge, and cannot reach past a tiny array.
        return da.map_overlap(
            partial(self._run_stage, estimator=estimator, stage=stage, rim=rim, input_rims=rims),
            *arrays,
            depth=(0, 0, *(stage.halo if len(tiles) > 1 else 0 for tiles in self._tiles)),
            boundary="none",
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            **self._layout(name, rim),
        )

    def _layout(self, name: str, rim: int, dtype: Any = np.float32) -> dict[str, Any]:
        spans = (
            self._batches,
            [group.channels for group in self._groups],
            *(self._spans(a, rim) for a in (0, 1)),
        )
        chunks = tuple(box_shape(tuple(along)) for along in spans)
        meta = np.empty((0, 0, 0, 0), dtype)
        return {"name": f"{name}-{self._name}", "chunks": chunks, "dtype": dtype, "meta": meta}

    def _spans(self, axis: int, rim: int) -> list[slice]:
        """The chunks along Y (0) or X (1), in the coordinates of the plane."""
        spans = list(self._tiles[axis])
        spans[0] = slice(max(spans[0].start - rim, 0), spans[0].stop)
        spans[-1] = slice(spans[-1].start, min(spans[-1].stop + rim, self._plane_shape[axis]))
        return spans

    def _window(self, block_id: BlockId, rim: int) -> list[slice]:
        return [self._spans(axis, rim)[index] for axis, index in enumerate(block_id[2:])]

    def _chunk(self, block_id: BlockId, rim: int, origin: list[int]) -> Box:
        """Where a chunk lies in an array of the region that starts at `origin` of the plane."""
        window = _relative(self._window(block_id, rim), origin)
        return self._batches[block_id[0]], self._groups[block_id[1]].channels, *window

    def _read(self, block_id: BlockId, rim: int) -> tuple[Block, Block | None]:
        """A chunk's stored pixels, and where all channels of its group are valid."""
        chunk = self._chunk(block_id, rim, self._origin)
        if self._valid is None:
            return self._stored[chunk], None
        return self._stored[chunk], np.asarray(self._valid[chunk].all(axis=1, keepdims=True))

    def _stabilise(self, *, rim: int, block_id: BlockId) -> Block:
        stabiliser = self._groups[block_id[1]].stabiliser
        stored, valid = self._read(block_id, rim)
        if stabiliser is None:
            return np.broadcast_to(np.float32(0), stored.shape)
        if valid is not None and not valid.any():
            return np.broadcast_to(np.float32(np.nan), stored.shape)
        noisy = np.empty(stored.shape, np.float32)
        for band in _bands(stored):
            noisy[band] = stabiliser.forward(to_floats(stored[band], None if valid is None else valid[band]))
        return noisy

    def _run_stage(
        self,
        *blocks: Block,
        estimator: Estimator,
        stage: Stage,
        rim: int,
        input_rims: tuple[int, ...],
        block_id: BlockId,
    ) -> Block:
        window = self._window(block_id, rim)
        shape = (*blocks[0].shape[:2], *box_shape(tuple(window)))
        if (stabiliser := self._groups[block_id[1]].stabiliser) is None:
            return np.broadcast_to(np.float32(0), shape)
        inputs = []
        for block, input_rim in zip(blocks, input_rims, strict=True):
            chunk = zip(self._window(block_id, input_rim), block_id[2:], strict=True)
            origin = [span.start - (stage.halo if index else 0) for span, index in chunk]
            inputs.append(_with_halo(block, _relative(window, origin), stage.halo))
        if isinstance(stage, KeepBrightness) and not stabiliser.skewed:  # It runs for another channel.
            return inputs[1][:, :, stage.halo : -stage.halo, stage.halo : -stage.halo]
        rows, columns = (range(span.start, span.stop) for span in window)
        tile = Tile(rows, columns, self._plane_shape)
        estimates = [
            estimator(stage, noisy, previous[0] if previous else None, tile, stabiliser.covariance)
            for noisy, *previous in zip(*inputs, strict=True)
        ]
        return estimates[0][None] if len(estimates) == 1 else np.stack(estimates)

    def _restore(
        self, noisy: Block, denoised: Block, *, noisy_rim: int, region: Block, block_id: BlockId
    ) -> Block:
        stabiliser = self._groups[block_id[1]].stabiliser
        result = region[self._chunk(block_id, 0, [span.start for span in self._core])]
        stored, valid = self._read(block_id, 0)
        dtype, nodata = self._plan.dtype, self._plan.image.nodata
        origin = [span.start for span in self._window(block_id, noisy_rim)]
        # A pixel that the stages left alone does not go through the inverse, which would round or shift it.
        keep = (denoised == noisy[:, :, *_relative(self._window(block_id, 0), origin)]).all(
            axis=1, keepdims=True
        )
        if valid is not None:
            keep |= ~valid
        if stabiliser is None or keep.all():
            result[:] = unchanged(stored, dtype, nodata)
            return result
        most = brightest(self._plan.image)
        for band in _bands(stored):
            pixels = to_floats(stored[band], None if valid is None else valid[band])
            restored = stabiliser.inverse(denoised[band], pixels)
            # numpy interleaves three times as fast when it is given one channel at a time.
            for channel, rows in enumerate(cast(restored, stored[band], keep[band], dtype, nodata, most)):
                result[band][channel] = rows
        return result


def _fill(stage: Stage, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
    centre = noisy[:, stage.halo :, stage.halo :][:, : tile.shape[0], : tile.shape[1]]
    return stage(noisy, previous, tile, covariance) if np.isnan(centre).any() else centre


def _relative(window: list[slice], origin: list[int]) -> list[slice]:
    return [slice(span.start - at, span.stop - at) for span, at in zip(window, origin, strict=True)]


def _with_halo(block: Block, window: list[slice], halo: int) -> Block:
    """The window and its halo. The block falls short only at the plane's border, where it is mirrored."""
    inside = block[:, :, *(slice(max(span.start - halo, 0), span.stop + halo) for span in window)]
    missing = [
        (max(halo - span.start, 0), max(span.stop + halo - length, 0))
        for span, length in zip(window, block.shape[2:], strict=True)
    ]
    if any(map(any, missing)):
        inside = np.pad(inside, [(0, 0), (0, 0), *missing], mode="symmetric")
    return np.require(inside, requirements=["C", "W"])


def _bands(block: Block) -> list[tuple[int, slice, slice]]:
    planes, _, height, width = block.shape
    bands = cut(slice(0, height), max(_BAND_PIXELS // width, 1))
    return [(plane, slice(None), rows) for plane in range(planes) for rows in bands]
