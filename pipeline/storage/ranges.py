"""A file whose bytes are fetched in ranges."""

import io
from collections.abc import Callable
from typing import IO, Any, cast

from fsspec.caching import ReadAheadCache

from pipeline.storage.retry import retried

_AHEAD_BYTES = 2**18
"""Enough to join the requests for thin strips, and little beside one tile."""


def open_ranges(what: object, size: int, fetch: Callable[[int, int], bytes]) -> IO[bytes]:
    return cast(IO[bytes], _Ranges(what, size, fetch))


class _Ranges(io.RawIOBase):
    """A parser may swallow a failed read, or call it damage. So leaving `with` raises the failure again."""

    def __init__(self, what: object, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._what, self._size, self._fetch = what, size, fetch
        self._cache = ReadAheadCache(_AHEAD_BYTES, self._fetch_whole, size)
        self._position = 0
        self._failure: Exception | None = None

    def __exit__(self, *_: Any) -> None:
        self.close()
        if self._failure:
            raise self._failure

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise ValueError("an offset lies before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1, /) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + size, self._size)
        data = self._cache._fetch(self._position, stop)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any, /) -> int:
        target = memoryview(buffer).cast("B")
        data = self.read(len(target))
        target[: len(data)] = data
        return len(data)

    def _fetch_whole(self, start: int, stop: int) -> bytes:
        def attempt() -> bytes:
            data = self._fetch(start, stop) if start < stop else b""
            if len(data) != stop - start:
                raise ConnectionError(f"{len(data):,} bytes came in place of {stop - start:,}")
            return data

        if self._failure:
            raise self._failure
        try:
            return retried(self._what, attempt, was_there=True)
        except Exception as error:
            self._failure = error
            raise
