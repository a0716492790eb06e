"""Decoding one strip or tile."""

from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC

from pipeline.formats.tiff.pages import Page

JPEG = {6, 7, 33007, 34892}
JPEG_2000 = {33003, 33004, 33005, 34712}
_APERIO_YCBCR = 33003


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


def decode(page: Page, data: bytes, index: int) -> NDArray[Any]:
    """An encoded segment as (depth, y, x, samples)."""
    key: Any = page.key
    if (
        key.compression in JPEG
        and key.jpegheader is None
        and key.compression != 6
        and b"\xff\xd9" not in data
    ):
        # The decoder would fill the rest with grey.
        raise ValueError("a JPEG segment has no end")
    segment = key.decode(data, index, jpegtables=page.jpeg_tables, jpegheader=key.jpegheader)[0]
    if key.compression == COMPRESSION.LERC and key.dtype.kind == "f":
        segment = _with_lerc_mask(data, segment)
    if key.compression in JPEG_2000 and _is_left_as_ycbcr(key, data):
        segment = _to_rgb(segment)
    return segment


def _with_lerc_mask(data: bytes, segment: NDArray[Any]) -> NDArray[Any]:
    """LERC stores NaN as a mask, which tifffile does not apply."""
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is None:
        return segment
    if valid.ndim == 3:
        # Where bands differ in their masks, GDAL stores them one after another, though the tags say not.
        return np.moveaxis(np.where(valid, values, np.nan), 0, -1).reshape(segment.shape)
    return np.where(valid.reshape(*segment.shape[:3], 1), segment, np.nan)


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
