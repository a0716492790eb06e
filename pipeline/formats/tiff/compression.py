"""A TIFF's tiles compressed by tasks, ahead of the one writer that puts them in order."""

import io
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PREDICTOR, TIFF

from pipeline.formats.target import Tasks, part_file
from pipeline.formats.tiff.layout import Layout
from pipeline.image import Box
from pipeline.storage import Place
from pipeline.storage.digests import digest

_LENGTH_BYTES = 4


def deflate_options(layout: Layout) -> dict[str, Any]:
    return {
        # Such readers all have Deflate and the integer predictor. Higher levels gain little on photographs.
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "compressionargs": {"level": 1},
        # tifffile takes a width of 1 for an axis of samples, and would predict along the wrong one.
        "predictor": layout.dtype.kind != "f" and layout.dtype.itemsize <= 4 and layout.sizes["X"] > 1,
    }


def compressed(layout: Layout, tiles: Iterable[NDArray[Any]]) -> Iterator[bytes]:
    """The bytes that tifffile would make of them."""
    options, (height, width) = deflate_options(layout), layout.tile
    for tile in tiles:
        padded = np.zeros((height, width, *tile.shape[2:]), tile.dtype)
        padded[: tile.shape[0], : tile.shape[1]] = tile
        if layout.dtype == bool:
            yield zlib.compress(np.packbits(padded, axis=1).tobytes())
            continue
        if options["predictor"]:
            padded = TIFF.PREDICTORS[PREDICTOR.HORIZONTAL](padded, axis=1)
        yield TIFF.COMPRESSORS[options["compression"]](padded, **options["compressionargs"])


def compress_ahead(layout: Layout, number: int, tasks: Tasks) -> Iterator[bytes]:
    """Compress what no earlier run has of this level of the image `number`. Returns all its tiles."""
    folder = tasks.folder / digest([number, layout.axes, layout.shape, layout.dtype.str, layout.tile])
    tasks.make(_CompressBlock(layout, folder), layout.blocks(), folder)
    return (tile for box in layout.blocks() for tile in _take(part_file(folder, box)))


@dataclass(frozen=True)
class _CompressBlock:
    layout: Layout
    folder: Place

    def __call__(self, box: Box) -> None:
        part = io.BytesIO()
        for tile in compressed(self.layout, self.layout.tiles_of(box)):
            part.writelines([len(tile).to_bytes(_LENGTH_BYTES), tile])
        part_file(self.folder, box).write(part.getvalue())


def _take(file: Place) -> Iterator[bytes]:
    """On a disk the part makes room for the TIFF, so that the two never need twice its size."""
    part, end = file.read(), 0
    if file.is_local:
        file.remove()
    while end < len(part):
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(part[end:start])
        yield part[start:end]
