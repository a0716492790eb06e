"""Windows of an HDF5 dataset."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  It registers the filters that detectors and Imaris compress with.
import numpy as np
from numpy.typing import NDArray

from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats.library import read_surely
from pipeline.formats.pieces import Stacked, piece_bytes
from pipeline.formats.series import image_of
from pipeline.image import Box, Image
from pipeline.image.metadata import Axis, Metadata
from pipeline.storage import Place


@contextmanager
def opened(path: Place) -> Iterator[Any]:
    """By its name if it has one here, since HDF5 follows links to other files only then."""
    with path.open() as file, h5py.File(path if isinstance(path, os.PathLike) else file, "r") as root:
        yield root


@dataclass(frozen=True)
class DatasetPixels:
    """The file is open only during a read, so it holds no lock and no stale cache."""

    path: Place
    name: str
    dtype: np.dtype[Any]
    """It may differ from the stored type in its sign."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        def read() -> NDArray[Any]:
            with opened(self.path) as root:
                return root[self.name][box].astype(self.dtype, copy=False)

        return read_surely(self.path, read)


def text(value: Any) -> str:
    """An attribute, which may be bytes, or an array of one string or of single characters."""
    parts = np.ravel("" if value is None else value).tolist()
    data = b"".join(part if isinstance(part, bytes) else str(part).encode(errors="replace") for part in parts)
    try:
        return data.decode().strip("\0 ")
    except UnicodeDecodeError:
        return data.decode("latin-1").strip("\0 ")


def layout(path: Place, dataset: Any) -> dict[str, Any]:
    """An Image's `chunks` and `read_bytes`."""
    chunks = dataset.chunks or (1,) * dataset.ndim
    return {"chunks": dataset.chunks, "read_bytes": piece_bytes(path, chunks, dataset.dtype)}


def linked_files(path: Place, root: Any, dataset: Any) -> list[Place]:
    """The files that hold its pixels. HDF5 reads one that a virtual dataset lacks as blank."""
    holder = path if dataset.file == root else path.parent / os.path.abspath(dataset.file.filename)
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    files = [holder]
    for name in dict.fromkeys(name for name in names if name != "." and "%b" not in name):
        if not path.is_local:
            raise InputError(f"{path} is put together from other files. Copy them all to a disk.")
        tried = [holder.parent / name, holder.parent / os.path.basename(name)][: 1 + os.path.isabs(name)]
        if not (found := [file for file in tried if file.is_file()]):
            raise IncompleteSetError(f"{path} takes pixels from {name}, which is missing. Put it there.")
        files.append(found[0])
    return files


def volumes_image(
    path: Place,
    volumes: Sequence[Sequence[Any]],
    shape: Sequence[int],
    dtype: np.dtype[Any],
    steps: Sequence[Axis],
    metadata: Metadata,
    name: str = "",
) -> Image:
    """TCZYX, from the name of a ZYX dataset, or None, for each time and channel. `shape` crops them."""
    names = [volume for channels in volumes for volume in channels]
    parts = [volume and DatasetPixels(path, volume, dtype) for volume in names]
    pixels = Stacked(parts, (len(volumes), len(volumes[0])), dtype)
    with opened(path) as root:
        if any(np.less(root[volume].shape, shape).any() for volume in names if volume):
            raise ValueError("a volume is smaller than the image")
        fields = layout(path, root[next(filter(None, names))])
    return image_of(
        pixels,
        (*pixels.counts, *shape),
        dtype,
        "TCZYX",
        steps,
        metadata,
        name=name,
        valid=pixels.valid,
        assumptions=(f"{names.count(None)} volumes are not in the file, and stay zeros.",) * (None in names),
        read_bytes=fields["read_bytes"],
        chunks=fields["chunks"] and (1, 1, *fields["chunks"]),
    )
