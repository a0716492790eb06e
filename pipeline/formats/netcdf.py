"""NetCDF, shown as the Zarr group that xarray would make of it. The CF conventions then apply as to any."""

import io
import json
import math
import os
import posixpath
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any, Self

import netCDF4
import numpy as np
from numpy.typing import NDArray

from pipeline.formats.library import decoding, minc
from pipeline.formats.zarr.reader import open_zarr
from pipeline.formats.zarr.store import join
from pipeline.image import Image, Source
from pipeline.storage import Place
from pipeline.storage.local import local_file
from pipeline.storage.place import Details

_CHUNK_SAMPLES = 2**19
"""The file is opened for each chunk, so small ones are joined."""
_STORED_VALUES = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "flag_values")

_library = threading.Lock()
"""The C library is not safe in threads."""


def open_netcdf(path: Place, series: int | None = None) -> Source:
    source = open_zarr(path, series)
    with _opened(local := local_file(path)) as root:
        odd = [f"the variable {name}" for name, variable in _variables(root) if not _is_plain(variable)]
    return replace(
        source, images=tuple(_projected(image, local) for image in source.images), omitted=tuple(odd)
    )


def _projected(image: Image, local: os.PathLike[str]) -> Image:
    """With the CRS that GDAL makes of a grid mapping's parameters, where the file spells none out."""
    place = image.metadata.georeference
    if not (place and place.transform and "grid_mapping" in image.metadata.zarr) or place.crs:
        return image
    from pipeline.formats.gdal.georeference import of_variable

    return replace(
        image, metadata=replace(image.metadata, georeference=of_variable(local, image.name, place))
    )


def as_zarr(file: Place) -> Place:
    local = local_file(file)
    with decoding(file), _opened(local) as root:
        if "image" in root.variables and "MINC" in str(vars(root["image"]).get("varid")):
            raise minc(file)
        _check_length(root, local)
        documents = dict(_documents(root))
    summary = {"zarr_consolidated_format": 1, "metadata": documents}
    return _Store(file.text, file, local, documents | {".zmetadata": summary})


@dataclass(frozen=True)
class _Store(Place):
    """A store of format 2, whose chunks are read from the file as they are asked for."""

    _file: Place = field(compare=False, repr=False)
    _local: os.PathLike[str] = field(compare=False, repr=False)
    _documents: dict[str, Any] = field(compare=False, repr=False)
    _key: str = ""

    def __truediv__(self, key: str) -> Self:
        return replace(self, _key=join(self._key, key))

    @property
    def name(self) -> str:
        return posixpath.basename(self._key)

    @property
    def parent(self) -> Self:
        return replace(self, _key=posixpath.dirname(self._key))

    def details(self) -> Details | None:
        if self._key in self._documents or self._array:
            return Details(False)
        return Details(True) if join(self._key, ".zattrs") in self._documents else None

    def entries(self) -> dict[str, Details]:
        prefix = f"{self._key}/" if self._key else ""
        below = (key.removeprefix(prefix).partition("/") for key in self._documents if key.startswith(prefix))
        return {name: Details(bool(rest)) for name, _, rest in sorted(below)}

    def open(self) -> IO[bytes]:
        if self._key in self._documents:
            return io.BytesIO(json.dumps(self._documents[self._key]).encode())
        if not (array := self._array):
            raise FileNotFoundError(self._key)
        corner = np.multiply([int(at) for at in self.name.split(".")][: len(array["shape"])], array["chunks"])
        box = tuple(slice(at, at + size) for at, size in zip(corner, array["chunks"], strict=True))
        chunk = np.zeros(array["chunks"], array["dtype"])
        with decoding(self._file), _opened(self._local) as root:
            values = _values(root[self.parent._key], box)
        chunk[tuple(map(slice, values.shape))] = values
        return io.BytesIO(chunk.tobytes())

    @property
    def _array(self) -> dict[str, Any] | None:
        """The array that this is a chunk of."""
        return self._documents.get(f"{self.parent._key}/.zarray") if self.name[:1].isdigit() else None


@contextmanager
def _opened(local: os.PathLike[str]) -> Iterator[Any]:
    with _library, netCDF4.Dataset(os.fspath(local)) as root:
        yield root


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for member in group.groups.values():
        yield from _groups(member)


def _variables(root: Any) -> Iterator[tuple[str, Any]]:
    for group in _groups(root):
        yield from ((join(group.path.strip("/"), name), each) for name, each in group.variables.items())


def _is_plain(variable: Any) -> bool:
    """Zarr has nothing like compound and ragged types."""
    return variable.dtype is str or not isinstance(variable.datatype, netCDF4.CompoundType | netCDF4.VLType)


def _values(variable: Any, box: tuple[slice, ...]) -> NDArray[Any]:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[box or ...], str if variable.dtype is str else None)


def _check_length(root: Any, local: os.PathLike[str]) -> None:
    """The library reads what is missing of a classic file as zeros."""
    if not root.data_model.startswith("NETCDF3"):
        return
    if os.path.getsize(local) < sum(each.size * each.dtype.itemsize for each in root.variables.values()):
        raise EOFError("it ends before its variables do")
    if root.data_model != "NETCDF3_64BIT_DATA":
        from scipy.io import netcdf_file

        # It lays each variable over a map of the file, and so misses even one byte.
        with open(local, "rb") as file:
            netcdf_file(file, mmap=True).close()


def _documents(root: Any) -> Iterator[tuple[str, Any]]:
    for group in _groups(root):
        yield join(group.path.strip("/"), ".zgroup"), {"zarr_format": 2}
        yield join(group.path.strip("/"), ".zattrs"), _attributes(vars(group))
    for name, variable in _variables(root):
        if _is_plain(variable):
            dtype, attributes = _typed(variable)
            fill = attributes.pop("_FillValue", None) if dtype.kind in "iuf" else None
            if isinstance(fill, float) and not math.isfinite(fill):
                fill = json.dumps(fill)
            layout = {"shape": variable.shape, "chunks": _chunks(variable), "order": "C", "filters": None}
            stored = {"dtype": dtype.str, "fill_value": fill, "compressor": None}
            yield f"{name}/.zarray", {"zarr_format": 2, **layout, **stored}
            yield f"{name}/.zattrs", attributes | {"_ARRAY_DIMENSIONS": list(variable.dimensions)}


def _typed(variable: Any) -> tuple[np.dtype[Any], dict[str, Any]]:
    """Its type and attributes, with those of an `_Unsigned` variable as they are meant."""
    attributes = vars(variable)
    dtype = np.dtype(_values(variable, ()).dtype if variable.dtype is str else variable.dtype).newbyteorder(
        "="
    )
    if dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        del attributes["_Unsigned"]
        dtype = np.dtype(f"u{dtype.itemsize}")
        attributes |= {
            key: np.array(attributes[key]).astype(dtype) for key in _STORED_VALUES if key in attributes
        }
    elif dtype.kind == "f" and variable.ndim > 1 and not {"_FillValue", "missing_value"} & set(attributes):
        # What was never written holds this.
        attributes["_FillValue"] = dtype.type(netCDF4.default_fillvals[dtype.str[1:]])
    return dtype, _attributes(attributes)


def _attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    plain = {key: np.asarray(value).tolist() for key, value in attributes.items()}
    return json.loads(json.dumps(plain, default=lambda data: data.decode(errors="replace")))


def _chunks(variable: Any) -> list[int]:
    """Whole chunks of the file. They grow within a plane first."""
    stated, shape = variable.chunking(), variable.shape
    chunks = stated if isinstance(stated, list) else [1] * len(shape)
    for axes in (range(len(shape))[-2:], range(len(shape))):
        while math.prod(chunks) * 2 <= _CHUNK_SAMPLES and (
            short := [a for a in axes if chunks[a] < shape[a]]
        ):
            chunks[min(reversed(short), key=chunks.__getitem__)] *= 2
    return [max(1, min(size, length)) for size, length in zip(chunks, shape, strict=True)]
