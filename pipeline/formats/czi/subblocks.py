"""One view of czifile's subblocks. The release for Python 3.11 is from 2019, and has another interface."""

from typing import IO, Any, NamedTuple

import czifile
import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import FileHandle

_IS_OLD = not hasattr(czifile, "CziImage")
_JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 1, 2, 4, 5, 6


class Entry(NamedTuple):
    position: int
    part: int
    """Which file of a set holds it."""
    scene: int
    tile: int
    """A later one lies on top."""
    start: dict[str, int]
    size: dict[str, int]
    stored: dict[str, int]
    """Its size in pixels, which differs from `size` if it is a reduced or an enlarged view."""
    dtype: np.dtype[Any]
    samples: int
    is_compressed: bool
    is_overview: bool


def segment(file: IO[bytes], position: int) -> Any:
    file.seek(0)
    if _IS_OLD:
        return czifile.Segment(FileHandle(file, name="image.czi"), position).data()
    return czifile.czifile.CziSegment(czifile.CziFile(file), position).data()


def entries(file: IO[bytes], position: int) -> list[Entry]:
    """From the directory alone. Without one, czifile would gather what is left of a cut file."""
    return list(map(_old_entry if _IS_OLD else _entry, segment(file, position).entries))


def _entry(entry: Any) -> Entry:
    start, size, stored = (
        dict(zip(entry.dims[:-1], values, strict=False))
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    where = entry.file_position, entry.file_part, entry.scene_index, entry.mosaic_index
    kind = entry.pixel_type.dtype, entry.pixel_type.samples, bool(entry.compression), bool(entry.pyramid_type)
    return Entry(*where, start, size, stored, *kind)


def _old_entry(entry: Any) -> Entry:
    start, size, stored = (
        {
            each.dimension: getattr(each, field)
            for each in entry.dimension_entries
            if each.dimension not in "SM"
        }
        for field in ("start", "size", "stored_size")
    )
    indices = {each.dimension: each.start for each in entry.dimension_entries}
    where = entry.file_position, entry.file_part, indices.get("S", -1), indices.get("M", -1)
    dtype = np.dtype(entry.dtype.replace("F", "c"))
    kind = dtype.base, (dtype.shape or (1,))[0], bool(entry.compression), bool(entry.pyramid_type)
    return Entry(*where, start, size, stored, *kind)


def mask(subblock: Any) -> NDArray[Any] | None:
    """Which of its pixels were acquired, if it says."""
    return None if _IS_OLD else subblock.mask()


def decode(subblock: Any, entry: Entry) -> NDArray[Any]:
    """With colour as red, green, blue."""
    if not _IS_OLD:
        return subblock.data()
    data, compression = subblock.data(raw=True), subblock.directory_entry.compression
    if compression in (_JPEG, _JPEG_XR):
        return (imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode)(data)
    if compression == _ZSTD_WITH_HEADER:
        # The header starts with its length, and may say that all low bytes come before all high ones.
        header, data = data[: data[0]], imagecodecs.zstd_decode(data[data[0] :])
        if header[1:2] == b"\1" and header[2] & 1 and entry.dtype.itemsize == 2:
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif compression in (_LZW, _ZSTD):
        data = (imagecodecs.lzw_decode if compression == _LZW else imagecodecs.zstd_decode)(data)
    elif compression:
        raise ValueError(f"its compression, number {compression}, needs the czifile of Python 3.12")
    pixels = np.frombuffer(data, entry.dtype).reshape(-1, entry.samples)
    return pixels[:, [2, 1, 0, 3][: entry.samples]] if entry.samples > 1 else pixels
