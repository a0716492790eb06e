"""Lazy pixels written to a Zarr array, one box at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from pipeline.formats.target import Tasks, part_file
from pipeline.formats.zarr.pixels import ZarrPixels, open_pixels
from pipeline.image import Box, Image, Pixels, boxes
from pipeline.image.planes import stored_nodata
from pipeline.storage import Place
from pipeline.storage.digests import digest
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
    store_array(image.pixels, path, _layout(image)[1], **_options(image, zarr_format))
    return open_pixels(path)


def keep_pixels(image: Image, name: str, tasks: Tasks, zarr_format: int = 3) -> ZarrPixels:
    """The same by tasks, in their folder. What an earlier run stored under this name is not made again."""
    layout, options = _layout(image), _options(image, zarr_format)
    path = tasks.folder / digest([name, zarr_format, image.shape, image.dtype.str, layout])
    done = path.with_ending(".done")
    _save(_in_memory(options)[1], path, flush=True)
    tasks.make(_KeepBox(image.pixels, path, options, done), boxes(image.shape, layout[1]), done)
    # A box that a worker wrote to a disk of its own would read as blank.
    if {part_file(done, box).name for box in boxes(image.shape, layout[1])} - set(done.names()):
        raise OSError(f"Parts of the output are missing from {tasks.folder}. Run again to redo them.")
    return open_pixels(path)


def store_array(pixels: Pixels, path: Place, step: Sequence[int], **options: Any) -> None:
    """`step` spans whole files."""
    path.remove()
    array, files = _in_memory(options)
    _save(files, path, flush=False)
    for box in boxes(array.shape, step):
        _encode(pixels, box, array)
        _save(files, path, flush=False)


@dataclass(frozen=True)
class _KeepBox:
    pixels: Pixels
    path: Place
    options: dict[str, Any]
    done: Place
    """A box may be many files, or none if it is blank, so an empty file here says that it is stored."""

    def __call__(self, box: Box) -> None:
        array, files = _in_memory(self.options)
        files.clear()
        _encode(self.pixels, box, array)
        _save(files, self.path, flush=True)
        part_file(self.done, box).write(b"", flush=False)


def _in_memory(options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """An array and its files. Zarr only encodes them, so an interrupted call writes nothing more."""
    files: dict[str, Any] = {}
    return zarr.create_array(zarr.storage.MemoryStore(files), **options), files


def _encode(pixels: Pixels, box: Box, array: Any) -> None:
    array[box] = np.broadcast_to(pixels[box], [cut.stop - cut.start for cut in box])


def _save(files: dict[str, Any], path: Place, *, flush: bool) -> None:
    for_each(lambda key: (path / key).write(files.pop(key).to_bytes(), flush=flush), list(files))


def _options(image: Image, zarr_format: int) -> dict[str, Any]:
    chunks, shards = _layout(image)
    options = VERSION_2
    if zarr_format == 3:
        options = {
            "shards": shards,
            "compressors": BloscCodec(cname="lz4", shuffle="bitshuffle"),
            "fill_value": stored_nodata(image.nodata, image.dtype) or image.dtype.type(0),
        }
    return {"shape": image.shape, "dtype": image.dtype, "chunks": chunks, **options}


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
