"""Reading windows of a Zarr array in bounded memory, whatever its chunks are."""

import importlib
import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import StorePath

from pipeline.errors import InputError, UnreachableError
from pipeline.formats.zarr.chunks import INDEX_ENTRY_BYTES, WholeChunks
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node, damaged, read_node
from pipeline.image import Box
from pipeline.storage import Place

CHUNK_LIMIT = 2**28
"""The most bytes that one chunk may decode to."""

# Zarr fetches all the chunks of a selection at once, so a window is read in parts of this much.
_PART_BYTES = 2**23
_PART_CHUNKS = 1024


@dataclass(frozen=True)
class ZarrPixels:
    store: InputStore
    node: Node

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrPixels, (self.store, self.node)

    @cached_property
    def array(self) -> Any:
        self._prepare_codecs()
        try:
            chunks = StorePath(WholeChunks(self.store, self.node))
            return zarr.Array.from_dict(chunks, dict(self.node.document))
        except Exception as error:  # Zarr's parser and its codecs raise errors of many types.
            raise InputError(
                f"{self.store.path}: the array '{self.node.path or '/'}' is damaged, or needs a codec or "
                f"data type that is not installed ({error}). Write it again with Blosc, Zstandard or gzip."
            ) from error

    def _prepare_codecs(self) -> None:
        codecs = json.dumps([self.node.document.get(key) for key in ("compressor", "filters", "codecs")])
        if 'pickle"' in codecs:
            raise InputError(
                f"{self.store.path}: '{self.node.path or '/'}' is stored with pickle, and decoding it could "
                "run any code. Write it again with another codec."
            )
        # Slides are often stored in JPEG 2000 or JPEG XL, which Zarr knows only once they are registered.
        if "imagecodecs_" in codecs:
            module = "imagecodecs.zarr" if self.node.version == 3 else "imagecodecs.numcodecs"
            try:
                importlib.import_module(module).register_codecs(verbose=False)
            except ImportError as error:
                raise InputError(
                    f"{self.store.path} needs {module}, which this imagecodecs lacks. "
                    "With Python 3.12 or later: pip install --upgrade imagecodecs"
                ) from error

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype = self.array.dtype
        return dtype if dtype.isnative else dtype.newbyteorder("=")

    @cached_property
    def chunks(self) -> tuple[int, ...]:
        """The least that can be decoded: a shard's inner chunk, unless other codecs wrap the shard."""
        try:
            chunks = tuple(self.array.chunks)
        except NotImplementedError as error:
            raise InputError(
                f"{self.store.path}: '{self.node.path or '/'}' has chunks of varying size. Rechunk it to a "
                "regular grid."
            ) from error
        if 0 in self.shape:
            return tuple(max(1, size) for size in chunks)
        if 0 in chunks:
            raise damaged(self.store, f"the chunks of '{self.node.path or '/'}' have no size")
        return chunks

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def _index_bytes(self) -> int:
        return math.prod(self.array.shards or self.chunks) // math.prod(self.chunks) * INDEX_ENTRY_BYTES

    @property
    def read_bytes(self) -> int:
        """A part is held as stored, as decoded, and as the piece of the window that it gives."""
        count = math.prod(math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True))
        return 3 * min(count, self._chunks_in_part) * self.chunk_bytes + 2 * self._index_bytes

    @property
    def _chunks_in_part(self) -> int:
        return min(max(1, _PART_BYTES // max(1, self.chunk_bytes)), _PART_CHUNKS)

    def check_chunks(self) -> None:
        needed = max(self.chunk_bytes, self._index_bytes)
        if needed > CHUNK_LIMIT:
            raise InputError(
                f"{self.store.path}: reading one chunk of '{self.node.path or '/'}' "
                f"({' × '.join(map(str, self.chunks))}) takes {math.ceil(needed / 2**20):,} MiB, and the "
                f"limit is {CHUNK_LIMIT // 2**20} MiB. Rechunk it, to about 1024 × 1024 pixels of one plane."
            )

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        parts = list(self._parts(box))
        if len(parts) == 1:
            return self._read(box).astype(self.dtype, order="C", copy=False)
        result = np.empty([cut.stop - cut.start for cut in box], self.dtype)
        for part in parts:
            cuts = zip(part, box, strict=True)
            result[tuple(slice(p.start - b.start, p.stop - b.start) for p, b in cuts)] = self._read(part)
        return result

    def _parts(self, box: Box) -> Iterator[Box]:
        """`box`, cut along chunk borders so that each part touches few chunks."""
        room, cuts = self._chunks_in_part, []
        for cut, size in zip(reversed(box), reversed(self.chunks), strict=True):
            first = cut.start // size
            count = max(1, min(room, math.ceil(cut.stop / size) - first))
            room //= count
            edges = [cut.start, *range((first + count) * size, cut.stop, count * size), cut.stop]
            cuts.append([slice(*pair) for pair in itertools.pairwise(edges)])
        return itertools.product(*reversed(cuts))

    def _read(self, box: Box) -> NDArray[Any]:
        array = self.array
        try:
            return np.asarray(array[box])
        except (UnreachableError, InputError, MemoryError):
            raise
        except Exception as error:  # Each codec has its own error for bad data.
            where = ", ".join(f"{cut.start}:{cut.stop}" for cut in box)
            raise damaged(
                self.store, f"a chunk in {self.node.path}[{where}] cannot be decoded ({error})"
            ) from error


def open_pixels(path: Place) -> ZarrPixels:
    """The pixels of an array that this program wrote."""
    store = InputStore(path)
    node = read_node(store, "")
    if node is None:
        raise FileNotFoundError(f"{path} is not a Zarr array")
    return ZarrPixels(store, node)
