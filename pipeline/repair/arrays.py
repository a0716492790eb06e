"""Repairs of numpy and dask arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from pipeline.image import Image
from pipeline.image.planes import whole
from pipeline.repair import layers_of, repaired
from pipeline.repair.layers import HotPixels
from pipeline.schedule.arrays import array_image
from pipeline.schedule.casting import output_dtype


def repaired_array(array: Any, image: Image, repairs: Sequence[str], dtype: str | None) -> Any:
    """The array that `image` was made of, repaired. A dask array stays lazy, and a task takes planes."""
    least_heights = HotPixels(image, image.dtype).least_heights if HotPixels.name in repairs else []
    # A task must not carry the whole array's graph along.
    bare = replace(image, pixels=np.empty(0), valid=None)

    def repair(block: Any) -> Any:
        result = repaired(with_array(bare, block), repairs, dtype)
        for layer in layers_of(result):
            if isinstance(layer, HotPixels):
                layer.least_heights = least_heights
        pixels = np.asarray(result.pixels[whole(result)], output_dtype(bare, dtype))
        if result.valid is None:
            return pixels
        return np.ma.MaskedArray(pixels, ~result.valid[whole(result)], fill_value=block.fill_value)

    if not isinstance(array, da.Array):
        return repair(array)
    planes = array.rechunk({axis: -1 for axis, letter in enumerate(image.axes) if letter in "CSYX"})
    return planes.map_blocks(repair, meta=array._meta.astype(output_dtype(image, dtype))).rechunk(
        array.chunks
    )


def with_array(image: Image, array: Any) -> Image:
    """The image with another array's pixels and mask."""
    own = array_image(array, image.axes, None)
    return replace(image, pixels=own.pixels, valid=own.valid, shape=own.shape, dtype=own.dtype)
