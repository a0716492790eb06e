"""N5: a folder of blocks, each with a short header. imagecodecs decodes them."""

import bz2
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.folders import N5_METADATA
from pipeline.formats.library import read_surely
from pipeline.formats.pieces import cells, lengths, piece_bytes
from pipeline.formats.series import image_of, pick_dataset, source_of, step
from pipeline.formats.suffixes import natural_order
from pipeline.formats.zarr.axes import named_letters
from pipeline.formats.zarr.store import InputStore, join
from pipeline.image import Box, Source
from pipeline.image.metadata import Axis
from pipeline.storage import Place


def _blosc(data: bytes) -> Any:
    """Blosc would read past the end of a short block."""
    if len(data) < max(16, int.from_bytes(data[12:16], "little")):
        raise EOFError("a block is cut short")
    return imagecodecs.blosc_decode(data)


_CODECS: dict[str, Callable[[bytes], Any]] = {
    "raw": bytes,
    "gzip": lambda data: zlib.decompress(data, zlib.MAX_WBITS | 32),  # With gzip's header or zlib's.
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "zstd": imagecodecs.zstd_decode,
    "blosc": _blosc,
}


@dataclass(frozen=True)
class _Blocks:
    store: InputStore
    name: str
    size: tuple[int, ...]
    dtype: np.dtype[Any]
    codec: str

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return read_surely(self.store.path, lambda: self._read(box))

    def _read(self, box: Box) -> NDArray[Any]:
        """A block that was never written is zeros. One at an edge may be short or padded."""
        result, count = np.zeros(lengths(box), self.dtype), len(box)
        for index, inner, part in cells(box, self.size):
            data = self.store.read_surely(self.name, N5_METADATA, "/".join(map(str, index[::-1])))
            if data is not None:
                (mode, _), shape = np.frombuffer(data, ">u2", 2), np.frombuffer(data, ">u4", count, 4)
                values = _CODECS[self.codec](data[4 * (1 + count + int(mode)) :])
                result[part] = np.frombuffer(values, self.dtype.newbyteorder(">")).reshape(shape[::-1])[inner]
        return result


def open_n5(path: Place, series: int | None = None) -> Source:
    found = dict(_datasets(path, "", {}))
    shapes = {name: tuple(found[name]["dimensions"][::-1]) for name in sorted(found, key=natural_order)}
    name, omitted = pick_dataset(path, shapes, series)
    stated, shape = found[name], shapes[name]
    codec = stated["compression"]["type"] if "compression" in stated else stated["compressionType"]
    if codec not in _CODECS:
        raise InputError(f"{path} is compressed with {codec}. Export it with one of: {', '.join(_CODECS)}.")
    size, dtype = tuple(stated["blockSize"][::-1]), np.dtype(stated["dataType"])
    names, steps = _axes(stated, len(shape))
    letters = named_letters(names)
    image = image_of(
        _Blocks(InputStore(path), name, size, dtype, codec),
        shape,
        dtype,
        letters,
        steps,
        name=name,
        axes_are_stated=any(letters),
        chunks=size,
        read_bytes=piece_bytes(path, size, dtype),
    )
    return source_of(path, [image], None, files=[path / name], omitted=omitted)


def _datasets(path: Place, name: str, inherited: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Of a pyramid only the first level, with the attributes of the groups above it."""
    stated = inherited | json.loads((path / join(name, N5_METADATA)).read_if_present() or "{}")
    if "blockSize" in stated:
        if len(stated["dimensions"]) > 1 and re.fullmatch(r"(u?int|float)\d+", stated["dataType"]):
            yield name, stated
        return
    folders = [key for key, details in (path / name).entries().items() if details.is_folder]
    for key in folders:
        if not ("s0" in folders and re.fullmatch(r"s[1-9]\d*", key)):
            yield from _datasets(path, join(name, key), stated)


def _axes(stated: dict[str, Any], count: int) -> tuple[list[str | None], list[Axis]]:
    """As COSEM, n5-viewer or Neuroglancer state them. All but COSEM list them as N5 does, X first."""
    if "scale" in (cosem := stated.get("transform") or {}):
        names, sizes, units = (cosem.get(key, [])[::-1] for key in ("axes", "scale", "units"))
    else:
        voxel = stated.get("pixelResolution") or stated.get("resolution") or []
        sizes = voxel["dimensions"] if isinstance(voxel, dict) else voxel
        units = [voxel.get("unit")] * count if isinstance(voxel, dict) else stated.get("units") or []
        names = stated.get("axes") or ([*"xyz"] if len(sizes) == 3 else [])
    names = [name if isinstance(name, str) else None for name in names] + [None] * count
    steps = [step(size, unit) for size, unit in zip(sizes, units, strict=False)] + [Axis()] * count
    return names[:count][::-1], steps[:count][::-1]
