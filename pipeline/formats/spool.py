"""Decoded segments kept on disk, so that each is decoded once and memory stays flat."""

import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.image import Box
from pipeline.storage import Place

SEGMENT_LIMIT = 2**30
"""The most bytes that are decoded in one piece."""

_SKIP_BYTES = 2**13
"""Reading past this many unwanted bytes costs about as much as one more seek."""
BATCH_BYTES = 2**22


def check_segment(path: Place, size: int) -> None:
    if size > SEGMENT_LIMIT:
        raise InputError(
            f"{path} holds {size / 2**30:.1f} GiB of pixels in one piece, and at most "
            f"{SEGMENT_LIMIT // 2**30} GiB is decoded at once. Rewrite it in tiles: "
            "vips tiffsave IN OUT.tif --tile --bigtiff"
        )


def read_rows(file: IO[bytes], offset: int, stride: int, rows: int, length: int) -> NDArray[np.uint8]:
    """`rows` runs of `length` bytes that start `stride` apart."""

    def read(start: int, size: int) -> bytes:
        file.seek(start)
        data = file.read(size)
        if len(data) < size:
            raise EOFError("the file ends before its pixels do")
        return data

    result = np.empty((rows, length), np.uint8)
    batch = max(1, BATCH_BYTES // stride) if stride - length <= _SKIP_BYTES else 1
    for row in range(0, rows, batch):
        count = min(batch, rows - row)
        data = read(offset + row * stride, (count - 1) * stride + length)
        result[row : row + count] = np.ndarray((count, length), np.uint8, data, strides=(stride, 1))
    return result


_OPEN_SPOOLS = 4
"""An image's pixels and mask, and those of the image before. A plate has thousands of images."""
_recent: "weakref.WeakKeyDictionary[Spool, None]" = weakref.WeakKeyDictionary()
_recent_lock = threading.Lock()


class Spool:
    """The segments used last, each (y, x, samples) and no larger than `shape`, in a temporary file."""

    def __init__(self, shape: tuple[int, int, int], dtype: np.dtype[Any], capacity: int) -> None:
        self._dtype = dtype
        self._slot_bytes = shape[0] * shape[1] * shape[2] * dtype.itemsize
        self._slots = 2
        self.make_room(capacity)
        self._kept: OrderedDict[Hashable, tuple[int, int, int]] = OrderedDict()
        self._file: IO[bytes] | None = None
        self._full = False
        self._lock = threading.Lock()
        self._decoding = [threading.Lock() for _ in range(64)]

    def make_room(self, capacity: int) -> None:
        """For so many bytes. The count of slots is bounded too, as each has an entry in memory."""
        self._slots = min(max(self._slots, capacity // self._slot_bytes), 2**16)

    def read(self, key: Hashable, decode: Callable[[], NDArray[Any]], window: Box) -> NDArray[Any]:
        """A window of the segment `key`, which `decode` gives whole if it is not kept."""
        self._close_others()
        # A thread that wants a segment which another is decoding waits for it.
        with self._decoding[hash(key) % len(self._decoding)]:
            with self._lock:
                if key in self._kept:
                    return self._load(key, window)
            segment = decode()
            if segment[window].size == segment.size:
                return segment
            with self._lock:
                try:
                    if not self._full:
                        self._store(key, segment)
                except OSError:
                    # With no room on disk, reads are slower but still right.
                    self._full = True
                    self._kept.clear()
            return segment[window].copy()

    def _close_others(self) -> None:
        with _recent_lock:
            _recent.pop(self, None)
            _recent[self] = None
            stale = list(_recent)[:-_OPEN_SPOOLS]
            for spool in stale:
                del _recent[spool]
        for spool in stale:
            with spool._lock:
                if spool._file is not None:
                    spool._file.close()
                spool._file = None
                spool._kept.clear()

    def _store(self, key: Hashable, segment: NDArray[Any]) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        slot = len(self._kept) if len(self._kept) < self._slots else self._kept.popitem(last=False)[1][0]
        self._file.seek(slot * self._slot_bytes)
        # Sample by sample, so that reading a few bands of many costs only those few.
        for sample in np.moveaxis(segment, 2, 0):
            data = np.ascontiguousarray(sample, self._dtype)
            if self._file.write(data.data) != data.nbytes:
                raise OSError("the disk is full")
        self._kept[key] = (slot, segment.shape[0], segment.shape[1])

    def _load(self, key: Hashable, window: Box) -> NDArray[Any]:
        assert self._file is not None
        self._kept.move_to_end(key)
        slot, height, width = self._kept[key]
        y, x, samples = window
        size = self._dtype.itemsize
        result = np.empty([axis.stop - axis.start for axis in window], self._dtype)
        for sample in range(samples.start, samples.stop):
            offset = slot * self._slot_bytes + ((sample * height + y.start) * width + x.start) * size
            rows = read_rows(self._file, offset, width * size, result.shape[0], result.shape[1] * size)
            result[..., sample - samples.start] = rows.view(self._dtype)
        return result
