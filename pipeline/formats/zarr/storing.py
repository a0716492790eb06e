"""Lazy pixels written to a Zarr array, one box at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from pipeline.formats.zarr.pixels import ZarrPixels, open_pixels
from pipeline.image import Image, Pixels, boxes
from pipeline.image.planes import stored_nodata
from pipeline.storage import Place
from pipeline.storage.place import for_each

_CHUNK_SIDE = 512
_SHARD_SIDE = 2048
_SHARD_BYTES = 2**24
_CHUNKS_IN_SHARD = 256

VERSION_2: dict[str, Any] = {
    "zarr_format": 2,
    "chunk_key_encoding": {"name": "v2", "separator": "/"},
    "compressors": {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
    # xarray and GDAL take a fill value for nodata. Without one, every chunk must be stored.
    "fill_value": None,
    "config": {"write_empty_chunks": True},
}


def store_pixels(image: Image, path: Place, zarr_format: int = 3) -> ZarrPixels:
    """Write the pixels to a new array, in place of what is there, and open it. Version 3 is sharded."""
    chunks, shards = _layout(image)
    options = VERSION_2
    if zarr_format == 3:
        options = {
            "shards": shards,
            "compressors": BloscCodec(cname="lz4", shuffle="bitshuffle"),
            "fill_value": stored_nodata(image.nodata, image.dtype) or image.dtype.type(0),
        }
    store_array(image.pixels, path, shards, shape=image.shape, dtype=image.dtype, chunks=chunks, **options)
    return open_pixels(path)


def store_array(pixels: Pixels, path: Place, step: Sequence[int], **options: Any) -> None:
    """`step` spans whole files. Zarr only encodes them, so an interrupted call writes nothing more."""
    path.remove()
    files: dict[str, Any] = {}
    array = zarr.create_array(zarr.storage.MemoryStore(files), **options)

    def save() -> None:
        for_each(lambda key: (path / key).write(files.pop(key).to_bytes(), flush=False), list(files))

    save()
    for box in boxes(array.shape, step):
        array[box] = np.broadcast_to(pixels[box], [cut.stop - cut.start for cut in box])
        save()


def _layout(image: Image) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Chunks of one plane, as viewers like them, in shards that gather small planes into few files."""
    chunks, shards = [1] * len(image.shape), [1] * len(image.shape)
    for axis, (letter, length) in enumerate(zip(image.axes, image.shape, strict=True)):
        if letter in "YX":
            chunks[axis] = min(length, _CHUNK_SIDE)
            shards[axis] = math.ceil(min(length, _SHARD_SIDE) / chunks[axis]) * chunks[axis]
    for axis in reversed(range(len(shards))):
        if image.axes[axis] not in "YX":
            by_bytes = _SHARD_BYTES // (math.prod(shards) * image.dtype.itemsize)
            by_count = _CHUNKS_IN_SHARD * math.prod(chunks) // math.prod(shards)
            shards[axis] = max(1, min(image.shape[axis], by_bytes, by_count))
    return tuple(chunks), tuple(shards)
