"""An array's chunks as Zarr asks for them, checked for being whole.

A copy that was cut short must not be misread: Zarr takes an empty shard for one that was never written,
and Blosc reads past the end of a short chunk without complaint.
"""

import asyncio
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from pipeline.errors import InputError, UnreachableError
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node

INDEX_ENTRY_BYTES = 16
"""A shard's index has an offset and a length, of 64 bits each, for every chunk."""

_BLOSC_HEADER_BYTES = 16


class WholeChunks(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: InputStore, node: Node) -> None:
        super().__init__(read_only=True)
        self._store, self._node = store, node

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        start, end = 0, None
        if isinstance(byte_range, RangeByteRequest):
            start, end = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        node = self._node
        try:
            data = await asyncio.to_thread(
                self._store.read_surely, node.path, node.metadata_file, key, start, end
            )
        except (InputError, UnreachableError):
            raise
        except Exception as error:  # Each file system has its own errors.
            raise UnreachableError(f"{self._store.path}: could not read {key}: {error}.") from error
        if data is None:
            return None
        expected = self._stated_length(data) if byte_range is None else 0 if end is None else end - start
        if len(data) < max(1, expected):
            raise EOFError(f"{key} is cut short")
        return prototype.buffer.from_bytes(data)

    def _stated_length(self, data: bytes) -> int:
        """How long a chunk or shard says it is. Where its codec notices the loss itself, 0."""
        document = self._node.document
        codec = document["codecs"][-1] if self._node.version == 3 else document.get("compressor") or {}
        name = codec if isinstance(codec, str) else codec.get("name") or codec.get("id")
        if name in ("blosc", "numcodecs.blosc"):
            return max(_BLOSC_HEADER_BYTES, int.from_bytes(data[12:16], "little"))
        if name == "sharding_indexed" and codec["configuration"].get("index_location") == "start":
            shard = document["chunk_grid"]["configuration"]["chunk_shape"]
            count = math.prod(shard) // math.prod(codec["configuration"]["chunk_shape"])
            # A chunk that is absent has all bits set, which reads as −1.
            return int(np.frombuffer(data, "<i8", 2 * count).reshape(count, 2).sum(axis=1).max())
        return 0

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    def _unsupported(self, *arguments: Any) -> Any:
        raise NotImplementedError("An input's chunks are only ever read.")

    exists = set = delete = list = list_dir = list_prefix = _unsupported  # type: ignore[assignment]
