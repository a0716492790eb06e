"""Decoding one strip or tile."""

import math
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF

from pipeline.formats.tiff.pages import Page, segment_shape

JPEG = {6, 7, 33007, 34892}
JPEG_2000 = {33003, 33004, 33005, 34712}
_APERIO_YCBCR = 33003
_BYTE_STREAMS = {1, 5, 8, 32773, 32946, 34925, 34926, 50000, 50013}
"""None, LZW, Deflate, PackBits, LZMA and Zstandard, some under several codes."""


def is_raw(key: Any) -> bool:
    """Whether any row can be found by its offset."""
    plain = key.compression == 1 and key.predictor == 1 and key.fillorder == 1
    return bool(plain and (key.bitspersample == 8 * key.dtype.itemsize or _is_packed(key)))


def _is_packed(key: Any) -> bool:
    return key.dtype.kind == "u" and key.bitspersample in set(range(2, 16)) - {8}


def row_bytes(key: Any, width: int) -> int:
    return int(-(-width * key.shaped[4] * key.bitspersample // 8))


def unpack(key: Any, rows: NDArray[np.uint8], width: int) -> NDArray[Any]:
    """Raw rows as (y, x, samples)."""
    samples = key.shaped[4]
    if _is_packed(key):
        values = imagecodecs.packints_decode(
            rows.tobytes(), key.dtype, key.bitspersample, runlen=width * samples
        )
    else:
        values = rows.view(key.dtype.newbyteorder(key.parent.byteorder))
    return values.reshape(len(rows), width, samples)


def needs_gdal(key: Any, for_gis: bool) -> bool:
    """Whether the pixels depend on conventions that only GDAL's decoder follows.

    LERC keeps alpha and NaN in a mask. JPEG names no colour space for plain bands, and its decoders differ in
    how they enlarge chroma.
    """
    if key.tiledepth > 1:
        return False
    if key.compression == COMPRESSION.JPEG:
        is_colour = key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and key.shaped[4] == 3
        return for_gis or not (key.shaped[4] == 1 or is_colour or key.is_jfif)
    is_odd = key.bitspersample != 8 * key.dtype.itemsize and not _is_packed(key)
    return key.compression == COMPRESSION.LERC or (for_gis and is_odd)


def decode(page: Page, data: bytes, index: int, for_gis: bool = False) -> NDArray[Any]:
    """An encoded segment as (depth, y, x, samples)."""
    key: Any = page.key
    if key.compression in JPEG - {6} and key.jpegheader is None and b"\xff\xd9" not in data:
        # The decoder would fill the rest with grey.
        raise ValueError("a JPEG segment has no end")
    if needs_gdal(key, for_gis):
        from pipeline.formats.gdal.segment import decode_segment

        return decode_segment(page, data, *_shapes(key, index)[0][1:])[None]
    if key.compression in _BYTE_STREAMS and (segment := _from_stream(key, data, index)) is not None:
        return segment
    segment = key.decode(data, index, jpegtables=page.jpeg_tables, jpegheader=key.jpegheader)[0]
    if key.compression in JPEG_2000 and _is_left_as_ycbcr(key, data):
        segment = _to_rgb(segment)
    return segment


def _shapes(key: Any, index: int) -> list[tuple[int, int, int]]:
    """The shapes that a segment may have, the proper one first. Some writers crop a tile to the page."""
    full, page = segment_shape(key), key.shaped[1:4]
    grid = [-(-size // step) for size, step in zip(page, full, strict=True)]
    cell = np.unravel_index(index % math.prod(grid), grid)
    depth, height, width = (
        min(step, size - int(at) * step) for size, step, at in zip(page, full, cell, strict=True)
    )
    return [*[full] * key.is_tiled, (depth, height, full[2]), (depth, height, width)]


def _from_stream(key: Any, data: Any, index: int) -> NDArray[Any] | None:
    """Refuses a segment that is short, which tifffile would pad with zeros. The rare kinds are left to it."""
    shapes, (depth, height, width) = _shapes(key, index), segment_shape(key)
    needed = [z * y * row_bytes(key, x) for z, y, x in shapes]
    if key.fillorder == 2:
        data = imagecodecs.bitorder_decode(data)
    if key.compression != COMPRESSION.NONE:
        data = TIFF.DECOMPRESSORS[key.compression](data, out=depth * height * row_bytes(key, width))
    if len(data) < needed[0] and len(data) not in needed:
        raise ValueError(f"a strip or tile holds {len(data):,} bytes, and needs {needed[0]:,}")
    if len(data) < needed[0] or key.bitspersample != 8 * key.dtype.itemsize or key.predictor not in (1, 2, 3):
        return None
    # The floating-point predictor has its own order of bytes.
    stored = key.dtype if key.predictor == 3 else key.dtype.newbyteorder(key.parent.byteorder)
    values = np.frombuffer(data, stored, needed[0] // stored.itemsize).reshape(*shapes[0], key.shaped[4])
    values = values.astype(key.dtype, copy=False)
    return values if key.predictor == 1 else TIFF.UNPREDICTORS[key.predictor](values, axis=-2)


def _is_left_as_ycbcr(key: Any, data: bytes) -> bool:
    """A bare codestream names no colour space, and the decoder converts only if chroma is subsampled."""
    ycbcr = key.compression == _APERIO_YCBCR or key.photometric == PHOTOMETRIC.YCBCR
    if not (ycbcr and key.shaped[4] == 3 and key.dtype == np.uint8 and data.startswith(b"\xff\x4f\xff\x51")):
        return False
    # The second component's XRsiz in the SIZ marker, and the component transform flag in COD.
    subsampled, transformed = data[46] > 1, data[data.index(b"\xff\x52", 51) + 8]
    return not (subsampled or transformed)


def _to_rgb(ycbcr: NDArray[Any]) -> NDArray[np.uint8]:
    matrix = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
    centred = ycbcr - np.array([0, 128, 128], np.float32)
    return np.einsum("...j,ij->...i", centred, matrix).round().clip(0, 255).astype(np.uint8)
