"""Files in and out. The reader is picked by the input's content, and the writer by the output's suffix."""

import re
from dataclasses import replace

from pipeline.errors import InputError
from pipeline.formats.folders import is_one_image, is_passed_over, is_pattern
from pipeline.formats.readers import read_source
from pipeline.formats.suffixes import IMAGE_SUFFIX, READ_SUFFIXES, WRITTEN_SUFFIXES
from pipeline.formats.target import Target
from pipeline.formats.writers import check_output, is_image, write_output
from pipeline.image import Source
from pipeline.image.overrides import with_axes, with_nodata
from pipeline.storage import TEMPORARY, Place, parse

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


_INPUT_SUFFIX = re.compile(
    r"(?<=.)((\.companion)?\.ome)?(\.zarr|\.(nii|fits|mrc|map)(?=\.[gf]z$))?(\.[a-z][a-z0-9]{1,4})?$",
    re.IGNORECASE,
)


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
        source = read_source(path, series)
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


def default_output(source: Source) -> Place:
    stem = _INPUT_SUFFIX.sub("", source.path.name, count=1)
    if source.path not in source.files and is_pattern(source.path):
        stem = re.sub(r"[*?]|\[.*?\]", "", stem).strip("._- ") or "stack"
    return source.path.parent / (stem + (".denoised.ome.zarr" if source.ome else ".denoised.zarr"))
