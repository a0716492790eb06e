"""A FITS image's stored values."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from pipeline.formats.library import read_surely
from pipeline.formats.pieces import cells, lengths
from pipeline.image import Box, Pixels
from pipeline.storage import Place

BITPIX = {8: ">u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def other_sign(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], int]:
    """The integer type of the other sign, and the BZERO by which FITS stores that one as `dtype`."""
    half = 2 ** (8 * dtype.itemsize - 1)
    kind, zero = ("u", half) if dtype.kind == "i" else ("i", -half)
    return np.dtype(f"{kind}{dtype.itemsize}"), zero


def with_other_sign(pixels: NDArray[Any]) -> NDArray[Any]:
    """Adding that BZERO flips the top bit."""
    dtype, _ = other_sign(pixels.dtype)
    bits = pixels.view(f"u{dtype.itemsize}")
    return (bits ^ bits.dtype.type(2 ** (8 * dtype.itemsize - 1))).view(dtype)


@dataclass(frozen=True)
class OtherSign:
    pixels: Pixels

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return with_other_sign(self.pixels[box])


@dataclass(frozen=True)
class Tiles:
    path: Place
    local: os.PathLike[str]
    """astropy reads all tiles at once, unless it can map the file."""
    hdu: int
    batch: tuple[int, ...]
    """Whole tiles. They are often rows, of which a window needs many and uses little."""
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return read_surely(self.path, lambda: self._read(box))

    def _read(self, box: Box) -> NDArray[Any]:
        # It would repeat its remarks on an odd header for every read.
        warnings.filterwarnings("ignore", module=r"astropy\.io\.fits\.(util|header)")
        result = np.empty(lengths(box), self.dtype)
        for _, _, part in cells(box, self.batch):
            wanted = tuple(slice(s.start + p.start, s.start + p.stop) for s, p in zip(box, part, strict=True))
            # The pages of a map are let go only when it is closed.
            with open(self.local, "rb") as file, fits.open(file, do_not_scale_image_data=True) as hdus:
                result[part] = hdus[self.hdu].section[wanted]
        return result
