"""One region as a dask graph: stabilise and fill the gaps, a `map_overlap` for each stage, and restore.

Every array in the graph is (planes, channels, y, x), and has one chunk for each tile. The rim that later
stages need around the region is folded into the edge chunks, and each stage uses up its share of it.
"""

import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from engine.brightness import KeepBrightness
from engine.gaps import FAR, FillGaps
from engine.noise.stabiliser import Place
from engine.stage import Stage, Tile
from pipeline.image import Box
from pipeline.image.planes import empty_planes, may_have_gaps, plane_shape, read_stored, to_floats
from pipeline.schedule import flat
from pipeline.schedule.casting import brightest, cast, unchanged
from pipeline.schedule.grid import box_shape, cut, widen
from pipeline.schedule.plan import Plan
from pipeline.schedule.treatment import Treatment, planes_in

Block = NDArray[Any]
BlockId = tuple[int, int, int, int]

_GAPS = FillGaps()
_BAND_PIXELS = 32_768
"""Per-pixel steps take so many at a time, which keeps their temporary arrays in cache."""


class _Noisy(NamedTuple):
    """A region's stabilised pixels."""

    planes: Block
    origin: list[int]


class Chain:
    """Reads a region with its rim, and denoises it."""

    def __init__(self, plan: Plan, treatment: Treatment, box: Box) -> None:
        self._plan, self._groups = plan, treatment.groups_in(plan.image, box)
        self._batches, *self._tiles = plan.tiles(box)
        self._plane_shape = plane_shape(plan.image)
        self._planes, self._stages = planes_in(plan.image, box), treatment.stages(plan, self._groups)
        self._fills = treatment.fills_in(plan.image, box)
        gaps = _GAPS.halo if self._fills or may_have_gaps(plan.image) else 0
        extent = widen(plan.image, box, gaps + sum(stage.halo for stage in self._stages))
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
        rim = sum(stage.halo for stage in self._stages)
        extent = [slice(spans[0].start, spans[-1].stop) for spans in (self._spans(a, rim) for a in (0, 1))]
        # Every stage reads these. It has waited for its neighbours, so it need not have dask join them anew.
        noisy = _Noisy(np.empty((*result.shape[:2], *box_shape(tuple(extent))), np.float32), _starts(extent))
        array = da.map_blocks(
            partial(self._stabilise, rim=rim, region=noisy), **self._layout("stabilise", rim)
        )
        for number, stage in enumerate(self._stages):
            rim -= stage.halo
            array = self._overlap(f"stage{number}", stage, rim, array, noisy if number else None)
        restore = partial(self._restore, noisy=noisy, region=result)
        return da.map_blocks(restore, array, **self._layout("restore", 0, self._plan.dtype))

    def _overlap(self, name: str, stage: Stage, rim: int, array: da.Array, noisy: _Noisy | None) -> da.Array:
        """Run a stage over `array`, which is an estimate if `noisy` is given apart. It leaves `rim`."""
        # dask's own mirroring would act at the region's edge, and cannot reach past a tiny array.
        return da.map_overlap(
            partial(self._run_stage, stage=stage, rim=rim, noisy=noisy),
            array,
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

    def _window(self, block_id: BlockId, rim: int, halo: int = 0) -> list[slice]:
        """A chunk, with as much of a halo as the plane has."""
        spans = (self._spans(axis, rim)[index] for axis, index in enumerate(block_id[2:]))
        lengths = zip(spans, self._plane_shape, strict=True)
        return [slice(max(span.start - halo, 0), min(span.stop + halo, length)) for span, length in lengths]

    def _tile(self, window: list[slice]) -> Tile:
        rows, columns = (range(span.start, span.stop) for span in window)
        return Tile(rows, columns, self._plane_shape)

    def _chunk(self, block_id: BlockId, rim: int, origin: list[int], halo: int = 0) -> Box:
        """Where a chunk lies in an array of the region that starts at `origin` of the plane."""
        window = _relative(self._window(block_id, rim, halo), origin)
        return self._batches[block_id[0]], self._groups[block_id[1]].channels, *window

    def _read(self, block_id: BlockId, rim: int, halo: int = 0) -> tuple[Block, Block | None]:
        """A chunk's stored pixels, and where all channels of its group are valid, or None for everywhere."""
        chunk = self._chunk(block_id, rim, self._origin, halo)
        stored, channels = self._stored[chunk], chunk[1]
        valid = None if self._valid is None else self._valid[chunk].all(axis=1, keepdims=True)
        for channel, fill in self._fills:
            if channels.start <= channel < channels.stop:
                real = stored[:, channel - channels.start, None] != fill
                valid = real if valid is None else valid & real
        return stored, None if valid is None or valid.all() else np.asarray(valid)

    def _stabilise(self, *, rim: int, region: _Noisy, block_id: BlockId) -> Block:
        """Fills a chunk of `region`, and returns it."""
        stabiliser = self._groups[block_id[1]].stabiliser
        chunk = region.planes[self._chunk(block_id, rim, region.origin)]
        if stabiliser is None:
            return np.broadcast_to(np.float32(0), chunk.shape)
        stored, valid = self._read(block_id, rim)
        if halo := 0 if valid is None else _GAPS.halo:
            stored, valid = self._read(block_id, rim, halo)
        if valid is not None and not valid.any():
            chunk[:] = FAR
            return chunk
        noisy = np.empty(stored.shape, np.float32) if halo else chunk
        for band, place in self._bands(block_id, rim, halo):
            pixels = to_floats(stored[band], None if valid is None else valid[band])
            noisy[band] = stabiliser.forward(pixels, place)
        if halo:
            window, origin = self._window(block_id, rim), _starts(self._window(block_id, rim, halo))
            for planes, filled in zip(_with_halo(noisy, _relative(window, origin), halo), chunk, strict=True):
                filled[:] = _GAPS(planes, None, self._tile(window), stabiliser.covariance)
        return chunk

    def _run_stage(
        self, block: Block, *, stage: Stage, rim: int, noisy: _Noisy | None, block_id: BlockId
    ) -> Block:
        window = self._window(block_id, rim)
        if (stabiliser := self._groups[block_id[1]].stabiliser) is None:
            return np.broadcast_to(np.float32(0), (*block.shape[:2], *box_shape(tuple(window))))
        chunk = zip(self._window(block_id, rim + stage.halo), block_id[2:], strict=True)
        origin = [span.start - (stage.halo if index else 0) for span, index in chunk]
        inputs = [_with_halo(block, _relative(window, origin), stage.halo)]
        if noisy:
            planes = noisy.planes[self._chunk(block_id, rim, noisy.origin)[:2]]
            inputs.insert(0, _with_halo(planes, _relative(window, noisy.origin), stage.halo))
        if isinstance(stage, KeepBrightness) and not stabiliser.skewed:  # It runs for another channel.
            return inputs[1][:, :, stage.halo : -stage.halo, stage.halo : -stage.halo]
        tile = self._tile(window)
        estimates = [
            flat.estimate(stage, pixels, previous[0] if previous else None, tile, stabiliser.covariance)
            for pixels, *previous in zip(*inputs, strict=True)
        ]
        return estimates[0][None] if len(estimates) == 1 else np.stack(estimates)

    def _restore(self, denoised: Block, *, noisy: _Noisy, region: Block, block_id: BlockId) -> Block:
        stabiliser = self._groups[block_id[1]].stabiliser
        result = region[self._chunk(block_id, 0, _starts(self._core))]
        stored, valid = self._read(block_id, 0)
        dtype, nodata = self._plan.dtype, self._plan.image.nodata
        if stabiliser is None:
            result[:] = unchanged(stored, dtype, nodata)
            return result
        # A pixel that the stages left alone does not go through the inverse, which would round or shift it.
        keep = (denoised == noisy.planes[self._chunk(block_id, 0, noisy.origin)]).all(axis=1, keepdims=True)
        if valid is not None:
            keep |= ~valid
        if stabiliser.varies:
            keep |= self._blank(block_id)
        if keep.all():
            result[:] = unchanged(stored, dtype, nodata)
            return result
        most = brightest(self._plan.image)
        for band, place in self._bands(block_id, 0):
            pixels = to_floats(stored[band], None if valid is None else valid[band])
            restored = stabiliser.inverse(denoised[band], pixels, place)
            # numpy interleaves three times as fast when it is given one channel at a time.
            for channel, rows in enumerate(cast(restored, stored[band], keep[band], dtype, nodata, most)):
                result[band][channel] = rows
        return result

    def _blank(self, block_id: BlockId) -> Block:
        """Where the stored pixels are even all around. A factor on σ hides that from the stages."""
        halo = min(KeepBrightness().halo, sum(stage.halo for stage in self._stages))
        planes = self._stored[self._chunk(block_id, 0, self._origin)[:2]]
        return flat.blank(_with_halo(planes, _relative(self._window(block_id, 0), self._origin), halo), halo)

    def _bands(
        self, block_id: BlockId, rim: int, halo: int = 0
    ) -> Iterator[tuple[tuple[int, slice, slice], Place]]:
        """A few rows of a chunk at a time: where they lie in it, and in the image."""
        rows, columns = (range(span.start, span.stop) for span in self._window(block_id, rim, halo))
        for index, plane in enumerate(self._planes[self._batches[block_id[0]]]):
            for band in cut(slice(0, len(rows)), max(_BAND_PIXELS // len(columns), 1)):
                yield (index, slice(None), band), (plane, rows[band], columns)


def _starts(window: list[slice]) -> list[int]:
    return [span.start for span in window]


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
