"""Noisy test images of any size, made in flat memory from a photograph that scikit-image ships."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import skimage.data
import tifffile
from numpy.typing import NDArray

SIDE = 512
"""Of the photograph, and so of the mosaic's tiles."""

PEAK = 255 * 128
"""From black to white. Black stands well above zero, as on a camera, so that the noise is not clipped."""

_BLACK = 16384
_SIGMA = 25 * 128


@cache
def _photograph() -> NDArray[np.float32]:
    return skimage.data.camera().astype(np.float32) * 128 + _BLACK


def clean_tile(row: int, column: int) -> NDArray[np.float32]:
    """Every other tile is mirrored, so that the mosaic has no edges but the photograph's own."""
    return _photograph()[:: -1 if row % 2 else 1, :: -1 if column % 2 else 1]


def noisy_tile(row: int, column: int) -> NDArray[np.uint16]:
    noise = np.random.default_rng((row, column)).standard_normal((SIDE, SIDE), np.float32)
    return (clean_tile(row, column) + _SIGMA * noise).round().clip(0, 65535).astype(np.uint16)


def noisy_bands(height: int, width: int) -> Iterator[NDArray[np.uint16]]:
    """The noisy mosaic, one row of tiles at a time. Both sides must be multiples of SIDE."""
    for row in range(height // SIDE):
        yield np.hstack([noisy_tile(row, column) for column in range(width // SIDE)])


def write_tiled(path: Path, side: int) -> None:
    tiles = (noisy_tile(*index) for index in np.ndindex(side // SIDE, side // SIDE))
    tifffile.imwrite(path, tiles, shape=(side, side), dtype=np.uint16, tile=(SIDE, SIDE), bigtiff=True)


def write_one_strip(path: Path, side: int) -> None:
    tifffile.imwrite(path, shape=(side, side), dtype=np.uint16, rowsperstrip=side, bigtiff=True)
    with tifffile.TiffFile(path) as tiff:
        (offset,) = tiff.pages.first.dataoffsets
    with path.open("r+b") as file:
        file.seek(offset)
        for band in noisy_bands(side, side):
            band.tofile(file)


def write_stack(path: Path, planes: int) -> None:
    """Planes of a quarter of the photograph each."""
    half = SIDE // 2
    pages = (noisy_tile(index // 2, index)[:half, :half] for index in range(planes))
    tifffile.imwrite(path, pages, shape=(planes, half, half), dtype=np.uint16, photometric="minisblack")
