"""Files in and out. The reader is picked by the input's content, and the writer by the output's suffix."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.picture import open_picture
from pipeline.formats.sidecars import with_sidecars
from pipeline.formats.signatures import HEAD_BYTES, format_of, refusal
from pipeline.formats.tiff import check_tiff, open_tiff, write_tiff
from pipeline.formats.zarr import check_zarr, is_zarr, open_zarr, write_zarr
from pipeline.image import Source
from pipeline.image.overrides import choose_series, with_axes, with_nodata
from pipeline.storage.durable import TEMPORARY, is_folder
from pipeline.storage.files import is_local, locate, open_file

__all__ = ["check_output", "default_output", "is_image", "open_source", "write_output"]

_INPUT_SUFFIX = re.compile(
    r"(?<=[^/\\])((\.companion)?\.ome)?(\.zarr)?(\.[a-z][a-z0-9]{1,4})?$", re.IGNORECASE
)


def open_source(
    path: str, *, series: int | None = None, axes: str | None = None, nodata: float | None = None
) -> Source:
    """What `path` holds. No pixels are read yet."""
    if not path:
        raise InputError("No input was given. Give the path of an image.")
    if path.rstrip("/").endswith(TEMPORARY) and is_folder(path):
        raise InputError(
            f"{path} is an unfinished output. Run the command that began it again, to resume it."
        )
    try:
        source = _open(path, series)
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{error.filename or path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{error.filename or path} cannot be read. Check its permissions.") from error
    images = source.images
    if axes is not None:
        images = tuple(with_axes(image, axes) for image in images)
    if nodata is not None:
        images = tuple(with_nodata(image, nodata) for image in images)
    return replace(source, images=images)


def _open(path: str, series: int | None) -> Source:
    head = _head(path)
    kind = "zarr" if head is None else format_of(head)
    if kind in ("tiff", "ome"):
        return with_sidecars(open_tiff(path, series))
    if kind in ("png", "jpeg"):
        source = with_sidecars(open_picture(path, kind))
    elif kind in ("zarr", "zip"):
        source = open_zarr(path)
    else:
        raise refusal(path, head or b"")
    return replace(source, images=choose_series(path, source.images, series))


def _head(path: str) -> bytes | None:
    """A file's first bytes, or None for a folder."""
    system, inner = locate(path)
    if system.isdir(inner):
        return None
    if is_local(path) and os.path.exists(path) and not os.path.isfile(path):
        raise InputError(
            f"{path} is a pipe or a device, and images are not read in order. Save it to a file."
        )
    with open_file(path) as file:
        return file.read(HEAD_BYTES)


def is_image(path: str) -> bool:
    """Whether `path` is an image that `--overwrite` may delete."""
    try:
        head = _head(path)
    except (OSError, InputError):
        return False
    return is_zarr(path) if head is None else not head or format_of(head) == "tiff"


def default_output(source: Source) -> str:
    path = source.path.rstrip("/")
    if is_local(path) and os.path.basename(path) in (".", ".."):
        path = os.path.abspath(path)
    return _INPUT_SUFFIX.sub("", path, count=1) + (".denoised.ome.zarr" if source.ome else ".denoised.zarr")


def check_output(source: Source, output: str, dtype: np.dtype[Any] | None) -> list[str]:
    """Refuses an output that cannot hold the images, and returns warnings that name what it cannot keep."""
    warnings = (check_tiff if _is_tiff(output) else check_zarr)(source, output, dtype)
    if source.omitted:
        warnings = [f"Not carried to the output: {'; '.join(source.omitted)}.", *warnings]
    return warnings


def write_output(
    source: Source,
    staged: Sequence[str],
    output: str,
    destination: str,
    report: Mapping[str, Any],
    workers: int = 1,
) -> None:
    """Assembles at `destination` what is to be renamed `output`, from one staged array for each image."""
    if _is_tiff(output):
        write_tiff(source, staged, output, destination, report, workers)
    else:
        write_zarr(source, staged, output, destination, report)


def _is_tiff(output: str) -> bool:
    name = output.rstrip("/").lower()
    if not name.endswith((".zarr", ".tif", ".tiff")):
        raise InputError(
            f"The output {output} has no known suffix. End it in .zarr, .ome.zarr, .tif or .ome.tif."
        )
    return not name.endswith(".zarr")
