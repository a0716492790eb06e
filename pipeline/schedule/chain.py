"""One region as a dask graph: stabilise and fill the gaps, a `map_overlap` for each stage, and restore.

Every array in the graph is (stacks, channels, planes, y, x), and has one chunk for each tile. The rim that
later stages need around the region is folded into the edge chunks, and each stage uses up its share of it.
"""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from engine.brightness import KeepBrightness
from engine.gaps import FAR
from engine.noise.stabiliser import Place
from engine.stage import StackNoise, StackStage
from pipeline.image import Box
from pipeline.image.planes import to_floats
from pipeline.schedule import flat
from pipeline.schedule.casting import brightest, cast, unchanged
from pipeline.schedule.extent import Extent, Halo
from pipeline.schedule.grid import cut
from pipeline.schedule.plan import Plan
from pipeline.schedule.region import Block, Region
from pipeline.schedule.treatment import Treatment

BlockId = tuple[int, ...]

_BAND_PIXELS = 32_768
"""Per-pixel steps take so many at a time, which keeps their temporary arrays in cache."""


class Chain:
    """Reads a region with its rim, and denoises it."""

    def __init__(self, plan: Plan, treatment: Treatment, box: Box) -> None:
        self._plan, self._region = plan, Region(plan, treatment, box)
        self._batches, *self._tiles = plan.tiles(box)
        self._rim = Halo.of(self._region.stages)
        self._noisy_extent = self._region.core.grown(self._rim)
        # A name spares dask from hashing the pixels to make one up. Its cache needs one of each region's own.
        self._name = uuid.uuid4().hex

    def compute(self, scheduler: Callable[..., Any]) -> Block:
        """The region, in the image's order of axes and the output's type."""
        region = self._region
        core = region.core.within(region.held)
        blank = flat.is_constant(region.stored) if region.valid is None else not region.valid[core].any()
        if blank or all(group.stabiliser is None for group in region.groups):
            result = unchanged(region.stored[core], self._plan.dtype, self._plan.image.nodata)
        else:
            result = region.empty_result(self._plan.dtype)
            self._graph(result).persist(scheduler=scheduler)
        return region.in_image_order(result)

    def _graph(self, result: Block) -> da.Array:
        """Each chunk of it is a view of `result`, which its last task fills."""
        # Every stage reads these. It has waited for its neighbours, so it need not have dask join them anew.
        noisy, stages = (
            np.empty((*result.shape[:2], *self._noisy_extent.shape), np.float32),
            self._region.stages,
        )
        array = da.map_blocks(partial(self._stabilise, noisy=noisy), **self._layout("stabilise", self._rim))
        for number, stage in enumerate(stages):
            rim, halo = Halo.of(stages[number + 1 :]), Halo.of([stage])
            # dask's own mirroring would act at the region's edge, and cannot reach past a tiny array.
            array = da.map_overlap(
                partial(self._run_stage, stage=stage, rim=rim, noisy=noisy if number else None),
                array,
                depth=(0, 0, *(by * (len(tiles) > 1) for by, tiles in zip(halo, self._tiles, strict=True))),
                boundary="none",
                trim=False,
                align_arrays=False,
                allow_rechunk=False,
                **self._layout(f"stage{number}", rim),
            )
        restore = partial(self._restore, noisy=noisy, result=result)
        return da.map_blocks(restore, array, **self._layout("restore", Halo(), self._plan.dtype))

    def _layout(self, name: str, rim: Halo, dtype: Any = np.float32) -> dict[str, Any]:
        spans: list[Any] = [self._batches, self._region.channels, *self._spans(rim)]
        chunks = tuple(tuple(span.stop - span.start for span in along) for along in spans)
        meta = np.empty((0,) * len(chunks), dtype)
        return {"name": f"{name}-{self._name}", "chunks": chunks, "dtype": dtype, "meta": meta}

    def _spans(self, rim: Halo) -> list[list[range]]:
        """The chunks along the planes, the rows and the columns."""
        spans = []
        for tiles, outer in zip(self._tiles, self._region.core.grown(rim).spans, strict=True):
            inner = [tile.start for tile in tiles[1:]]
            spans.append(list(map(range, [outer.start, *inner], [*inner, outer.stop])))
        return spans

    def _extent(self, block_id: BlockId, rim: Halo) -> Extent:
        spans = (along[index] for along, index in zip(self._spans(rim), block_id[2:], strict=True))
        return Extent(tuple(spans), self._region.core.lengths)

    def _part(self, array: Block, block_id: BlockId) -> Block:
        """A chunk's stacks and channels in an array of the whole region."""
        return array[self._batches[block_id[0]], self._region.channels[block_id[1]]]

    def _read(self, block_id: BlockId, extent: Extent) -> tuple[Block, Block | None]:
        return self._region.read(self._batches[block_id[0]], block_id[1], extent)

    def _stabilise(self, *, noisy: Block, block_id: BlockId) -> Block:
        """Fills a chunk of `noisy`, and returns it."""
        extent, gaps = self._extent(block_id, self._rim), self._plan.passes[0]
        chunk = self._part(noisy, block_id)[extent.within(self._noisy_extent)]
        if (stabiliser := self._region.groups[block_id[1]].stabiliser) is None:
            return np.broadcast_to(np.float32(0), chunk.shape)
        stored, valid = self._read(block_id, wide := extent)
        if has_gaps := valid is not None:
            stored, valid = self._read(block_id, wide := extent.grown(Halo.of([gaps])))
        if valid is not None and not valid.any():
            chunk[:] = FAR
            return chunk
        planes = np.empty(stored.shape, np.float32) if has_gaps else chunk
        for band, place in self._bands(block_id, wide):
            pixels = to_floats(stored[band], None if valid is None else valid[band])
            planes[band] = stabiliser.forward(pixels, place)
        if has_gaps:
            for stack, filled in zip(extent.with_halo(planes, wide, Halo.of([gaps])), chunk, strict=True):
                filled[:] = gaps.on_stack(stack, None, extent.tile, StackNoise(stabiliser.covariance))
        return chunk

    def _run_stage(
        self, block: Block, *, stage: StackStage, rim: Halo, noisy: Block | None, block_id: BlockId
    ) -> Block:
        """`block` is the estimate so far if `noisy` is given apart. The stage leaves `rim` for later ones."""
        extent, halo, group = self._extent(block_id, rim), Halo.of([stage]), self._region.groups[block_id[1]]
        if group.stabiliser is None:
            return np.broadcast_to(np.float32(0), (*block.shape[:2], *extent.shape))
        if not group.needs(stage):
            return block[extent.within(extent.grown(halo))]
        inputs = [extent.with_halo(block, extent.grown(halo), halo)]
        if noisy is not None:
            inputs.insert(0, extent.with_halo(self._part(noisy, block_id), self._noisy_extent, halo))
        noise = StackNoise(group.stabiliser.covariance, self._plan.across.shared)
        if not self._plan.across.axis:  # Small planes are run in one call, as a stack that no stage crosses.
            stacks = [each[:, :, 0].swapaxes(0, 1) for each in inputs]
            tile = replace(extent.tile, planes=range(len(block)), depth=len(block))
            return flat.estimate(stage, stacks, tile, noise).swapaxes(0, 1)[:, :, None]
        estimates = [flat.estimate(stage, stacks, extent.tile, noise) for stacks in zip(*inputs, strict=True)]
        return estimates[0][None] if len(estimates) == 1 else np.stack(estimates)

    def _restore(self, denoised: Block, *, noisy: Block, result: Block, block_id: BlockId) -> Block:
        extent, stabiliser = self._extent(block_id, Halo()), self._region.groups[block_id[1]].stabiliser
        result = self._part(result, block_id)[extent.within(self._region.core)]
        stored, valid = self._read(block_id, extent)
        dtype, nodata = self._plan.dtype, self._plan.image.nodata
        if stabiliser is None:
            result[:] = unchanged(stored, dtype, nodata)
            return result
        # A pixel that the stages left alone does not go through the inverse, which would round or shift it.
        noisy = self._part(noisy, block_id)[extent.within(self._noisy_extent)]
        keep = (denoised == noisy).all(axis=1, keepdims=True)
        if stabiliser.varies:
            keep |= self._blank(block_id, extent)
        if valid is not None:
            keep = keep | ~valid
        if keep.all():
            result[:] = unchanged(stored, dtype, nodata)
            return result
        most = brightest(self._plan.image)
        for band, place in self._bands(block_id, extent):
            pixels = to_floats(stored[band], None if valid is None else valid[band])
            restored = stabiliser.inverse(denoised[band], pixels, place)
            # numpy interleaves three times as fast when it is given one channel at a time.
            for channel, rows in enumerate(cast(restored, stored[band], keep[band], dtype, nodata, most)):
                result[band][channel] = rows
        return result

    def _blank(self, block_id: BlockId, extent: Extent) -> Block:
        """Where the stored pixels are even all around. A factor on σ hides that from the stages."""
        halo = min(KeepBrightness().halo, self._rim.rows)
        stored = self._part(self._region.stored, block_id)
        return flat.blank(extent.with_halo(stored, self._region.held, Halo(0, halo, halo)), halo)

    def _bands(self, block_id: BlockId, extent: Extent) -> Iterator[tuple[tuple[Any, ...], Place | None]]:
        """A few rows or small planes of a chunk at a time: where they lie in it, and in the image."""
        (_, rows, columns), group = extent.spans, self._region.groups[block_id[1]]
        channels, together = len(group.positions), _BAND_PIXELS // math.prod(extent.shape)
        indices = self._region.plane_indices[self._batches[block_id[0]], extent.within(self._region.held)[1]]
        if together > 1 and channels == 1 and group.stabiliser and not group.stabiliser.varies:
            yield from (((None, stacks, 0), None) for stacks in cut(slice(0, len(indices)), together))
            return
        height = max(_BAND_PIXELS // len(columns) // max(channels // 4, 1), 1)
        for (stack, plane), index in np.ndenumerate(indices):
            for band in cut(slice(0, len(rows)), height):
                yield (stack, slice(None), plane, band), (int(index), rows[band], columns)
