"""A gzip file as what it holds. It has no random access, so it is unpacked to a temporary file on demand."""

import gzip
import io
import tempfile
import threading
import weakref
from dataclasses import dataclass, field
from typing import IO, Any, Self, cast

from pipeline.storage.place import Details, Place

_BLOCK_BYTES = 2**20
_HIGHEST_RATIO = 1032
"""Of Deflate."""


class _Contents:
    """Unpacked only as far as has been asked for, so that reading a header is quick."""

    def __init__(self, packed: Place) -> None:
        self.packed = packed
        self._length, self._is_whole = 0, False
        self._source: gzip.GzipFile | None = None
        self._lock = threading.Lock()
        self._kept = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._kept.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Contents, (self.packed,)

    def read_into(self, start: int, buffer: memoryview) -> int:
        self.reach(start + len(buffer))
        with self._lock:
            self._kept.seek(start)
            return self._kept.readinto(buffer)

    def reach(self, stop: float) -> int:
        with self._lock:
            while self._length < stop and not self._is_whole:
                # After a failure, the next attempt starts from a new stream.
                source, self._source = self._source or self._reopen(), None
                self._kept.seek(self._length)
                count = self._kept.write(source.read(_BLOCK_BYTES))
                # Looking past the last byte is what has the checksum tested.
                self._is_whole = not source.peek(1)
                self._length += count
                self._source = None if self._is_whole else source
            return self._length

    def _reopen(self) -> gzip.GzipFile:
        file = self.packed.open()
        source = gzip.GzipFile(fileobj=file, mode="rb")
        weakref.finalize(source, file.close)
        source.seek(self._length)
        return source


class _File(io.RawIOBase):
    def __init__(self, contents: _Contents) -> None:
        self._contents, self._position = contents, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        base = self._contents.reach(float("inf")) if whence == 2 else whence * self._position
        self._position = base + offset
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        count = self._contents.read_into(self._position, memoryview(buffer).cast("B"))
        self._position += count
        return count


@dataclass(frozen=True)
class Unpacked(Place):
    _contents: _Contents = field(compare=False, repr=False)

    @classmethod
    def of(cls, packed: Place) -> Self:
        return cls(packed.text, _Contents(packed))

    def __truediv__(self, key: str) -> Self:
        raise NotADirectoryError(self.text)

    @property
    def name(self) -> str:
        return self._contents.packed.name

    @property
    def parent(self) -> Any:
        return self._contents.packed.parent

    def details(self) -> Details | None:
        """The size is only a bound."""
        details = self._contents.packed.details()
        return details and details._replace(size=details.size * _HIGHEST_RATIO)

    def open(self) -> IO[bytes]:
        return cast(IO[bytes], _File(self._contents))
