"""Lazy pixels written to a sharded Zarr array, one shard at a time."""

import asyncio
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.core.sync import sync

from pipeline.image import Image, boxes
from pipeline.image.planes import stored_nodata
from pipeline.storage.files import is_local

_CHUNK_SIDE = 512
_SHARD_SIDE = 2048
_SHARD_BYTES = 2**24
_CHUNKS_IN_SHARD = 256
_PATIENCE_SECONDS = 20


def zarr_store(path: str) -> str | Path:
    """Zarr would take "::" in a local name for a chain of protocols, unless it is a Path."""
    return Path(path) if is_local(path) else path


def store_pixels(image: Image, path: str) -> Any:
    """Write the image's pixels to a new Zarr v3 array at `path`, replacing what is there, and open it."""
    from pipeline.formats.zarr.pixels import open_pixels  # That package's writers import this module.

    chunks, shards = _layout(image)
    array = zarr.create_array(
        zarr_store(path),
        shape=image.shape,
        dtype=image.dtype,
        chunks=chunks,
        shards=shards,
        compressors=BloscCodec(cname="lz4", shuffle="bitshuffle"),
        fill_value=stored_nodata(image.nodata, image.dtype) or image.dtype.type(0),
        overwrite=True,
    )
    for box in boxes(image.shape, shards):
        array[box] = np.broadcast_to(image.pixels[box], [cut.stop - cut.start for cut in box])
    return open_pixels(path)


def wait_for_zarr() -> None:
    """Zarr works in a thread of its own, and goes on with a call that was interrupted or has failed."""

    async def others() -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=_PATIENCE_SECONDS)

    sync(others())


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
