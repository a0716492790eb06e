"""What MRC, NIfTI and FITS outputs share: a header, and then all pixels in one run."""

import gzip
import json
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.pieces import lengths
from pipeline.formats.raw import packed_strides
from pipeline.formats.signatures import identify, read_head
from pipeline.formats.target import Target
from pipeline.formats.tiff.units import MICROMETERS
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.image import Image, Source, boxes
from pipeline.image.metadata import AFFINE, FITS, Axis, Channel, is_scaled
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_BLOCK_BYTES = 2**24
_SUMMARY = ("format_version", "version", "method", "fingerprint", "tiles_total", "megapixels", "input")


def only_image(source: Source, target: Target) -> Image:
    if (count := len(source.images)) > 1:
        raise InputError(
            f"{source.path} has {count} series, and {target.path.name} can hold one. Choose it with --series "
            f"(0 to {count - 1}), or write them all to an .ome.zarr."
        )
    return source.images[0]


def own_file(source: Source, kind: str) -> Place | None:
    """The input, if it is one file of that format."""
    file, *others = source.files
    return file if not others and identify(file, read_head(file) or b"") == kind else None


def kept(image: Image, key: str) -> dict[str, Any]:
    """An attribute that describes the pixels, unless they were cropped since. They may have been stacked."""
    attribute = image.metadata.zarr.get(key)
    if not isinstance(attribute, dict) or "shape" not in attribute:
        return {}
    then, now = ([n for n in shape if n > 1] for shape in (attribute["shape"], image.shape))
    return attribute if now[len(now) - len(then) :] == then else {}


def kept_shape(image: Image, attribute: Mapping[str, Any]) -> list[int]:
    """The shape that a `kept` attribute knows, after any axes that stack it."""
    now = [n for n in image.shape if n > 1]
    return now[: len(now) - sum(n > 1 for n in attribute["shape"])] + attribute["shape"]


def in_unit(axis: Axis | None, unit: str) -> tuple[float, float]:
    """An axis's spacing and origin as lengths in that unit, or zeros."""
    if axis is None:
        return 0, 0
    factor = MICROMETERS.get(axis.unit or "", 0) / MICROMETERS[unit]
    return abs(axis.spacing or 0) * factor, (axis.origin or 0) * factor


def value_line(image: Image) -> Channel:
    """The scale, offset and unit, if all channels share them."""
    lines = {replace(channel, name=None, colour=None) for channel in image.metadata.channels}
    return lines.pop() if len(lines) == 1 else Channel()


def losses(source: Source, target: Target, name: str, holds: Sequence[str]) -> list[str]:
    """A warning of what the images have, and the format `name` has not."""
    if target.zarr_format != 3:
        raise InputError(f"{target.path} is {name}, so --zarr-format does not apply. Leave it out.")
    lost = ["the group's other arrays and attributes"] * source.group
    for image in source.images:
        metadata = image.metadata
        is_shared = "scale" in holds and (value_line(image).scale or value_line(image).offset)
        present = {
            "georeferencing": metadata.georeference,
            "the affine": AFFINE in metadata.zarr,
            "the FITS header": FITS in metadata.zarr,
            "channel names": any(channel.name for channel in metadata.channels),
            "the scale and offset of values": is_scaled(metadata) and not is_shared,
            "the nodata value": image.nodata is not None and math.isfinite(image.nodata),
            "the mask": image.valid is not None or image.alpha is not None,
            "orientation": metadata.orientation != 1,
            "min-is-white": metadata.min_is_white,
        }
        lost += [what for what, is_there in present.items() if is_there and what not in holds]
    listed = ", ".join(dict.fromkeys(lost))
    return [f"{name} has no place for: {listed}. A .zarr output keeps that."] if lost else []


def denoised(image: Image, staged: Place) -> Image:
    pixels = open_pixels(staged)
    return replace(image, pixels=pixels, dtype=pixels.dtype, chunks=pixels.chunks)


def summary(report: Mapping[str, Any], room: int) -> str:
    """As much of a report as tells whether the output is up to date, in ASCII without spaces or quotes."""

    def text(keys: Sequence[str]) -> str:
        compact = json.dumps({key: report[key] for key in keys if key in report}, separators=(",", ":"))
        return compact.replace(" ", "\\u0020").replace("'", "\\u0027").replace("&", "\\u0026")

    return whole if len(whole := text(_SUMMARY)) <= room else text(_SUMMARY[:-1])


@contextmanager
def new_file(destination: Place, *, gzipped: bool = False) -> Iterator[IO[bytes]]:
    """It is written out of order, which neither gzip nor an object store allows."""
    with tempfile.TemporaryDirectory() as folder:
        local = destination if isinstance(destination, Disk) else Disk(folder) / "output"
        with open(local, "wb") as file:
            if not gzipped:
                yield file
            else:
                with tempfile.TemporaryFile(dir=local.parent.absolute()) as plain:
                    yield plain
                    plain.seek(0)
                    with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
                        shutil.copyfileobj(plain, packed, 2**20)
        if local is not destination:
            local.share_with(destination)


def write_pixels(
    file: IO[bytes],
    image: Image,
    axes: str,
    dtype: np.dtype[Any],
    convert: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
) -> None:
    """From where the file stands, with the axes in this order. Each chunk is read once."""
    order = [image.axes.index(letter) for letter in axes]
    shape, start = [image.shape[axis] for axis in order], file.tell()
    strides, block = packed_strides(shape, dtype), list(image.chunks or [1] * len(order))
    for axis in reversed(order):
        room = _BLOCK_BYTES // (math.prod(block) * max(dtype.itemsize, 4))
        block[axis] *= max(1, min(room, -(-image.shape[axis] // block[axis])))
    for box in boxes(image.shape, block):
        pixels = convert(image.pixels[box]).transpose(order).astype(dtype, order="C")
        spans = tuple(box[axis] for axis in order)
        # A run of bytes goes up to the innermost axis that the block does not span.
        outer = max((axis for axis, n in enumerate(lengths(spans)) if n < shape[axis]), default=0)
        corner = start + sum(span.start * stride for span, stride in zip(spans, strides, strict=True))
        for index in np.ndindex(pixels.shape[:outer]):
            file.seek(corner + sum(at * stride for at, stride in zip(index, strides, strict=False)))
            file.write(pixels[index].data)
    file.seek(start + math.prod(shape) * dtype.itemsize)


def planes_last(image: Image) -> str:
    return "".join(letter for letter in image.axes if letter not in "YX") + "YX"
