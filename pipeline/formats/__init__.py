"""Files in and out. The reader is picked by the input's content, and the writer by the output's suffix."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pipeline.errors import InputError
from pipeline.formats.folders import is_one_image, is_passed_over
from pipeline.formats.picture import open_picture
from pipeline.formats.signatures import ZARR_METADATA, format_of, read_head, refusal
from pipeline.formats.suffixes import IMAGE_SUFFIX, READ_SUFFIXES, WRITTEN_SUFFIXES
from pipeline.formats.target import Target
from pipeline.formats.tiff.check import check_tiff
from pipeline.formats.tiff.reader import open_tiff
from pipeline.formats.tiff.writer import write_tiff
from pipeline.formats.zarr.reader import is_zarr, open_zarr
from pipeline.formats.zarr.writer import check_zarr, write_zarr
from pipeline.image import Source
from pipeline.image.overrides import with_axes, with_nodata
from pipeline.storage import TEMPORARY, Place, parse
from pipeline.storage.place import ABSENT
from pipeline.storage.retry import retried

__all__ = [
    "IMAGE_SUFFIX",
    "READ_SUFFIXES",
    "WRITTEN_SUFFIXES",
    "Target",
    "check_output",
    "default_output",
    "is_image",
    "is_one_image",
    "is_passed_over",
    "open_source",
    "write_output",
]


class _Writer(NamedTuple):
    check: Callable[[Source, Target], list[str]]
    write: Callable[[Source, Sequence[Place], Target, Place, Mapping[str, Any]], None]


_READERS: dict[str, Callable[[Place, int | None], Source]] = {
    "tiff": open_tiff,
    "ome": open_tiff,
    "png": open_picture,
    "jpeg": open_picture,
    "zarr": open_zarr,
    "zip": open_zarr,
}
_WRITERS = {
    ".tif": _Writer(check_tiff, write_tiff),
    ".tiff": _Writer(check_tiff, write_tiff),
    ".zarr": _Writer(check_zarr, write_zarr),
}

_INPUT_SUFFIX = re.compile(r"(?<=.)((\.companion)?\.ome)?(\.zarr)?(\.[a-z][a-z0-9]{1,4})?$", re.IGNORECASE)


def open_source(
    given: str | Place, *, series: int | None = None, axes: str | None = None, nodata: float | None = None
) -> Source:
    """What a path holds. No pixels are read yet."""
    if not given:
        raise InputError("No input was given. Give the path of an image.")
    path = parse(given)
    if path.name.endswith(TEMPORARY) and path.is_folder():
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


def _open(path: Place, series: int | None) -> Source:
    head = read_head(path)
    read = _READERS.get("zarr" if head is None else format_of(head) or "")
    if read is None:
        raise refusal(path, head or b"")
    # A store may be a mount point, which outlasts its mount.
    inside = path.holding(ZARR_METADATA) if head is None and path.is_local else []
    path = path.anchored(path / inside[0] if inside else path)
    return retried(path, lambda: read(path, series), was_there=True)


def is_image(path: Place) -> bool:
    """Whether `path` is an image that `--overwrite` may delete."""
    try:
        head = read_head(path)
    except (*ABSENT, PermissionError, InputError):
        return False
    return is_zarr(path) if head is None else not head or format_of(head) == "tiff"


def default_output(source: Source) -> Place:
    stem = _INPUT_SUFFIX.sub("", source.path.name, count=1)
    return source.path.parent / (stem + (".denoised.ome.zarr" if source.ome else ".denoised.zarr"))


def check_output(source: Source, target: Target) -> list[str]:
    """Refuses an output that cannot hold the images, and returns warnings that name what it cannot keep."""
    warnings = _writer(target).check(source, target)
    if source.omitted:
        warnings = [f"Not carried to the output: {'; '.join(source.omitted)}.", *warnings]
    return warnings


def write_output(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    """Assembles at `destination` what is to become the target, from one staged array for each image."""
    _writer(target).write(source, staged, target, destination, report)


def _writer(target: Target) -> _Writer:
    if writer := _WRITERS.get(os.path.splitext(f"_{target.path.name.lower()}")[1]):
        return writer
    raise InputError(
        f"The output {target.path} has no known suffix. End it in .zarr, .ome.zarr, .tif or .ome.tif."
    )
