"""From denoised floats, and from pixels that stay as they are, to the output's type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.image.planes import stored_nodata


def output_dtype(image: Image, asked: str | None) -> np.dtype[Any]:
    dtype = np.dtype(asked or image.dtype)
    if dtype != image.dtype and dtype not in (np.float32, np.float64):
        raise InputError(f"--dtype must be float32, float64 or the input's own {image.dtype}, not {dtype}.")
    if stored_nodata(image.nodata, dtype) is None and stored_nodata(image.nodata, image.dtype) is not None:
        raise InputError(f"{dtype} cannot hold the nodata value {image.nodata}. Leave out --dtype.")
    return dtype


def brightest(image: Image) -> int | None:
    """The most that the detector gives, such as 4095 in 12 bits. The output's type is wider."""
    depth = image.metadata.significant_bits
    return 2**depth - 1 if depth else None


def unchanged(stored: NDArray[Any], dtype: np.dtype[Any], nodata: float | None) -> NDArray[Any]:
    """The input's own pixels in the output's type."""
    if dtype == stored.dtype:
        return stored
    return _off_nodata(_convert(stored, dtype), stored, nodata)


def cast(
    denoised: NDArray[Any],
    stored: NDArray[Any],
    keep: NDArray[np.bool_],
    dtype: np.dtype[Any],
    nodata: float | None,
    most: int | None = None,
) -> NDArray[Any]:
    """`denoised`, rounded and clipped to `dtype`, but the input's own pixel wherever `keep` is set."""
    if most is not None:
        # A pixel that was brighter shows the file to be wrong, and is not cut down for that.
        denoised = np.minimum(denoised, np.maximum(stored, most))
    if dtype.kind == "f":
        low, high = np.finfo(dtype).min, np.finfo(dtype).max
    else:
        denoised = np.rint(denoised)
        low, high = denoised.dtype.type(np.iinfo(dtype).min), denoised.dtype.type(np.iinfo(dtype).max)
        if int(high) > np.iinfo(dtype).max:  # It was rounded up, and would wrap around.
            high = np.nextafter(high, low)
    with np.errstate(invalid="ignore"):  # Invalid pixels are NaN here, and are replaced next.
        result = denoised.clip(low, high).astype(dtype)
    if keep.any():
        np.copyto(result, _convert(stored, dtype), where=keep)
    return _off_nodata(result, stored, nodata)


def _convert(stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if stored.dtype.kind == "f" and stored.dtype.itemsize > dtype.itemsize:
        largest = np.finfo(dtype).max
        stored = np.where(np.isfinite(stored), stored.clip(-largest, largest), stored)
    return stored.astype(dtype, copy=False)


def _off_nodata(result: NDArray[Any], stored: NDArray[Any], nodata: float | None) -> NDArray[Any]:
    """Move each pixel that has landed on the nodata value one step back towards where it came from."""
    marker, original = stored_nodata(nodata, result.dtype), stored_nodata(nodata, stored.dtype)
    if marker is None:
        return result
    landed = result == marker
    if original is not None:
        landed &= stored != original
    if landed.any():
        above = stored[landed] > (marker if original is None else original)
        if result.dtype.kind == "f":
            largest = np.finfo(result.dtype).max
            ends = (-largest if marker == largest else largest, largest if marker == -largest else -largest)
            result[landed] = np.nextafter(marker, np.where(above, *ends))
        else:
            result[landed] = result[landed] + above - ~above
    return result
