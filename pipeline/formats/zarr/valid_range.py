"""Keeping denoised pixels within CF's valid range, outside which netCDF readers take them for missing.

The range does not make input pixels invalid: xarray ignores it, so it is often stale.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.zarr.cf import number
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.image import Box, Image, Pixels
from pipeline.image.planes import stored_nodata
from pipeline.storage import Place


def place_within_range(image: Image, staged: Place, output: Output, path: str) -> None:
    """Put the staged array of `image` at `path`. Without a valid range it is only linked."""
    attributes = image.metadata.zarr
    stated = attributes.get("valid_range")
    if not (isinstance(stated, list) and len(stated) == 2):
        stated = [attributes.get("valid_min"), attributes.get("valid_max")]
    low, high = map(number, stated)
    if low is None and high is None:
        output.link_array(image, staged, path)
        return
    denoised = open_pixels(staged)
    clipped = _Clipped(image, denoised, -math.inf if low is None else low, math.inf if high is None else high)
    output.store(replace(image, pixels=clipped, dtype=denoised.dtype), path)


@dataclass(frozen=True)
class _Clipped:
    noisy: Image
    denoised: Pixels
    low: float
    high: float

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        pixels = self.denoised[box]
        low, high = np.float64(self.low), np.float64(self.high)
        if pixels.dtype.kind != "f":
            low, high = np.ceil(low), np.floor(high)
        nodata = stored_nodata(self.noisy.nodata, pixels.dtype)
        outside = ((pixels < low) | (pixels > high)) & (pixels != nodata)
        if outside.any():
            noisy = self.noisy.pixels[box]
            strayed = outside & (noisy >= low) & (noisy <= high)
            clipped = np.clip(pixels[strayed], low, high)
            pixels[strayed] = np.where(clipped == nodata, noisy[strayed], clipped)
        return pixels
