"""A part of a file as a TIFF of its own, open in GDAL."""

import struct
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile

from pipeline.formats.tiff.geotiff import Tag

_TYPES = {"s": 2, "H": 3, "I": 4, "d": 12, "B": 7}


def tag(code: int, kind: str, *values: Any) -> Tag:
    return code, kind, len(values), values, True


def layout_tags(width: int, height: int, samples: int, dtype: np.dtype[Any], bits: int = 0) -> list[Tag]:
    return [
        *(tag(256, "I", width), tag(257, "I", height), tag(262, "H", 1), tag(277, "H", samples)),
        tag(258, "H", *[bits or 8 * dtype.itemsize] * samples),
        tag(339, "H", *[1 + "uif".index(dtype.kind)] * samples),
        tag(338, "H", *[0] * (samples - 1)),
    ]


def excerpt(
    tags: Iterable[Tag], strip: bytes = b"", order: str = "<", sidecars: Mapping[str, bytes] | None = None
) -> AbstractContextManager[Any]:
    """A dataset of one strip. Of two tags with one code the later counts, and an empty one is left out."""
    return in_memory({".tif": _tiff(tags, strip, order), **(sidecars or {})}, "GTiff")


@contextmanager
def in_memory(files: Mapping[str, bytes], driver: str) -> Iterator[Any]:
    """The first of some files of one stem, which are given by their endings."""
    folder = uuid.uuid4().hex
    # For this module alone. `catch_warnings` would not be safe in the threads that read.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=__name__)
    # The user's own settings for GDAL must not hide the sidecars.
    options = {"GDAL_DISABLE_READDIR_ON_OPEN": False, "GDAL_PAM_ENABLED": True}
    with rasterio.Env(GDAL_ERROR_ON_LIBJPEG_WARNING=True, **options), ExitStack() as stack:
        held = [stack.enter_context(MemoryFile(data, folder, f"image{end}")) for end, data in files.items()]
        yield stack.enter_context(rasterio.DatasetReader(held[0].name, driver=driver))


def _tiff(tags: Iterable[Tag], strip: bytes, order: str) -> bytes:
    placed = [*tags, tag(273, "I", 8 * bool(strip)), tag(279, "I", len(strip))]
    by_code = {code: (str(kind), value) for code, kind, _, value, _ in placed}
    by_code = {code: entry for code, entry in by_code.items() if len(entry[1])}
    body, entries = bytearray(strip), []
    for code, (kind, value) in sorted(by_code.items()):
        data = value + b"\0" if kind == "s" else struct.pack(f"{order}{len(value)}{kind}", *value)
        count = len(data) // struct.calcsize(kind)
        if len(data) > 4:
            body += bytes(len(body) % 2)
            offset = struct.pack(f"{order}I", 8 + len(body))
            body += data
            data = offset
        entries.append(struct.pack(f"{order}HHI4s", code, _TYPES[kind], count, data))
    body += bytes(len(body) % 2)
    head = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(body))
    return b"".join([head, body, struct.pack(f"{order}H", len(entries)), *entries, bytes(4)])
