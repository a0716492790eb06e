"""numpy and dask arrays as images. Both go through the same regions as a file, and so give the same bits."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.image import Box, Image
from pipeline.image.overrides import with_axes, with_nodata
from pipeline.schedule.grid import box_shape, cut
from pipeline.schedule.plan import Plan
from pipeline.schedule.regions import denoise_box, denoise_regions
from pipeline.schedule.treatment import Treatment

_STACK_AXES = "ABDEFGHIJKLMNOPQRUVWTZ"

_SMALLEST_BLOCK = 256
"""A dask array's own chunks serve as regions down to this side. Smaller ones would be mostly halo."""
_FEWEST_PLANES = 48


def as_array(array: Any) -> Any:
    if isinstance(array, str | os.PathLike):
        raise InputError("This takes an array, not a path. For files there is denoise_file.")
    return array if isinstance(array, da.Array) else np.asanyarray(array)


def array_image(array: Any, axes: str | None, nodata: float | None) -> Image:
    array, lazy = as_array(array), isinstance(array, da.Array)
    if array.dtype.kind not in "iuf" or array.dtype.itemsize > 8:
        raise InputError(
            f"An array of {array.dtype} cannot be denoised. Give one of integers or floats, up to 64 bits."
        )
    if np.isnan(array.size):
        raise InputError("The array's shape is unknown. Call its compute_chunk_sizes() first.")
    if not 2 <= array.ndim <= len(_STACK_AXES) or not array.size:
        raise InputError(
            f"An array of shape {array.shape} is not an image. Give one with rows and columns of pixels."
        )
    dtype = array.dtype.newbyteorder("=")
    stack = _STACK_AXES[len(_STACK_AXES) - array.ndim + 2 :]
    image = Image(_Window(array), array.shape, dtype, stack + "YX", in_memory=not lazy, axes_are_stated=False)
    if axes is None and array.ndim > 2 and array.shape[-1] in (3, 4):
        axes = image.axes[1:] + "S"
    if axes is not None:
        image = with_axes(image, axes)
    # In other types a fourth band is more often near infrared.
    if image.colour and image.shape[image.axes.index("S")] == 4 and dtype == np.uint8:
        image = replace(image, alpha=3)
    if isinstance(array._meta if lazy else array, np.ma.MaskedArray):
        image = replace(image, valid=_Window(array, part=_unmasked))
    return image if nodata is None else with_nodata(image, nodata)


def denoise_numpy(array: Any, plan: Plan, treatment: Treatment) -> NDArray[Any]:
    result = np.empty(plan.image.shape, plan.dtype)
    for _ in denoise_regions(plan, treatment, result):
        pass
    return _masked_like(array, result)


def denoise_dask(array: da.Array, plan: Plan, treatment: Treatment) -> da.Array:
    """Each block is one region: it is given its rim, and its task runs the stages."""
    chunks, reach = list(array.chunks), plan.along(plan.reach)
    for position, (axis, length, rim) in enumerate(zip(plan.image.axes, array.shape, reach, strict=True)):
        least = _SMALLEST_BLOCK if axis in "YX" else _FEWEST_PLANES
        if axis in "CS" and (plan.image.colour or plan.image.alpha is not None or plan.across.bands):
            chunks[position] = (length,)
        elif rim and min(chunks[position]) < max(rim, least):
            side = max(*chunks[position], plan.tile if axis in "YX" else 0, least)
            chunks[position] = box_shape(tuple(cut(slice(0, length), side, rim)))
        elif axis in "YX" and plan.across and max(chunks[position]) > 2 * plan.region[position]:
            # Whole planes, joined in depth, would no longer fit in memory.
            chunks[position] = box_shape(tuple(cut(slice(0, length), plan.region[position], rim)))
        else:
            chunks[position] = tuple(filter(None, chunks[position]))
    spans = [[slice(*edges) for edges in pairwise(accumulate(sizes, initial=0))] for sizes in chunks]
    # Each task reads from its own block, and must not carry the whole array's graph along.
    nothing = _Window(None)
    image = replace(plan.image, pixels=nothing, valid=plan.image.valid and nothing)
    result = da.map_overlap(
        partial(_denoise_block, plan=replace(plan, image=image), treatment=treatment, spans=spans),
        array.rechunk(tuple(chunks)),
        depth=tuple(rim * (len(sizes) > 1) for rim, sizes in zip(reach, chunks, strict=True)),
        boundary="none",
        trim=False,
        allow_rechunk=False,
        chunks=tuple(chunks),
        dtype=plan.dtype,
        meta=array._meta.astype(plan.dtype),
        token="denoise",
    )
    return result.rechunk(array.chunks)


def _denoise_block(
    block: NDArray[Any],
    *,
    plan: Plan,
    treatment: Treatment,
    spans: list[list[slice]],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    box = tuple(along[index] for along, index in zip(spans, block_id, strict=True))
    origin = tuple(span.start for span in plan.widened(box, plan.extent(box).grown(plan.reach)))
    valid = plan.image.valid and _Window(block, origin, _unmasked)
    image = replace(plan.image, pixels=_Window(block, origin), valid=valid)
    result = np.ascontiguousarray(denoise_box(replace(plan, image=image), treatment, box))
    return _masked_like(block[_shifted(box, origin)], result)


def _native(pixels: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(pixels, pixels.dtype.newbyteorder("="))


def _unmasked(pixels: NDArray[Any]) -> NDArray[np.bool_]:
    return ~np.ma.getmaskarray(pixels)


@dataclass(frozen=True, eq=False)
class _Window:
    """The pixels, or the mask, of an array whose first element lies at `origin` in the image."""

    array: Any
    origin: tuple[int, ...] | None = None
    part: Callable[[NDArray[Any]], NDArray[Any]] = _native

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        pixels = self.array[_shifted(box, self.origin) if self.origin else box]
        return self.part(pixels.compute() if isinstance(pixels, da.Array) else pixels)


def _shifted(box: Box, origin: tuple[int, ...]) -> Box:
    return tuple(slice(span.start - at, span.stop - at) for span, at in zip(box, origin, strict=True))


def _masked_like(array: Any, result: NDArray[Any]) -> NDArray[Any]:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.MaskedArray(result, np.ma.getmaskarray(array).copy(), fill_value=array.fill_value)
    return result
