"""From what a library says of a file to its images, and from those to a Source."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.pieces import Viewed
from pipeline.formats.raw import READ_BYTES
from pipeline.formats.tiff.units import LENGTHS, unit_name
from pipeline.formats.zarr.arrange import ome_letters
from pipeline.formats.zarr.axes import find_axes, named_letters
from pipeline.image import Image, Pixels, Source
from pipeline.image.metadata import Axis, Channel, Metadata
from pipeline.image.overrides import choose_series
from pipeline.image.planes import stored_channels
from pipeline.storage import Place

_LISTED = 20


def step(spacing: Any, unit: object, origin: Any = None) -> Axis:
    """Files state 0 or NaN for a spacing that they do not know. The rest of a float32 is noise."""
    if not spacing or not math.isfinite(spacing := float(spacing)) or not (name := unit_name(unit)):
        return Axis()
    origin = float(f"{origin:.9g}") if origin and math.isfinite(origin) else None
    return Axis(spacing=float(f"{abs(spacing):.7g}"), unit=name, origin=origin)


def image_of(
    pixels: Pixels,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    letters: Sequence[str | None],
    steps: Sequence[Axis] = (),
    metadata: Metadata | None = None,
    read_bytes: int = READ_BYTES,
    **fields: Any,
) -> Image:
    """`letters` and `steps` are by position. An axis whose letter is None or taken gets a spare one."""
    axes = find_axes(shape, named_letters([None] * len(shape), letters))
    known = {letter: axis for letter, axis in zip(axes, steps, strict=False) if axis != Axis()}
    return Image(
        pixels,
        tuple(map(int, shape)),
        dtype.newbyteorder("="),
        axes,
        colour="S" in axes and shape[axes.index("S")] in (3, 4),
        metadata=replace(metadata or Metadata(), axes=known),
        read_bytes=read_bytes,
        **fields,
    )


def calibrated(image: Image, scale: Any, offset: Any, unit: str | None = None) -> Image:
    """With the line from its stored values to physical ones. The pixels stay as they are stored."""
    line = {"scale": float(scale or 1), "offset": float(offset or 0)}
    stated: dict[str, Any] = (line if line != {"scale": 1, "offset": 0} else {}) | {"unit": unit or None}
    if Channel(**stated) == Channel():
        return image
    channels = image.metadata.channels or (Channel(),) * stored_channels(image)
    channels = tuple(replace(channel, **stated) for channel in channels)
    return replace(image, metadata=replace(image.metadata, channels=channels))


def placed(image: Image, **origins: float) -> Image:
    """With an origin for each axis, given by its letter, that has a unit."""
    axes = {
        letter: replace(axis, origin=float(origins[letter])) if letter in origins and axis.unit else axis
        for letter, axis in image.metadata.axes.items()
    }
    return replace(image, metadata=replace(image.metadata, axes=axes))


def split(image: Image, letter: str, label: str) -> list[Image]:
    """One image for each index along an axis, if it has that axis."""
    if letter not in image.axes:
        return [image]
    axis = image.axes.index(letter)
    kept = tuple(other for other in range(len(image.shape)) if other != axis)

    def at(index: int) -> Image:
        held = tuple(0 if other in kept else index for other in range(len(image.shape)))
        return replace(
            image,
            pixels=Viewed(image.pixels, kept, held),
            valid=image.valid and Viewed(image.valid, kept, held),
            shape=tuple(image.shape[other] for other in kept),
            chunks=image.chunks and tuple(image.chunks[other] for other in kept),
            axes=image.axes.replace(letter, ""),
            name=f"{image.name} {label} {index}".lstrip(),
            metadata=replace(
                image.metadata, axes={key: each for key, each in image.metadata.axes.items() if key != letter}
            ),
        )

    return list(map(at, range(image.shape[axis])))


def within_five_axes(images: Iterable[Image]) -> Iterator[Image]:
    """Views, phases and the like become series, where OME's axes have no room for them."""
    for image in images:
        if _fits_ome(image):
            yield image
        else:
            letter = next(letter for letter in image.axes if letter not in "TCZYXS")
            yield from within_five_axes(split(image, letter, letter))


def source_of(
    path: Place,
    images: Sequence[Image],
    series: int | None,
    *,
    files: Iterable[Place] = (),
    omitted: Iterable[str] = (),
) -> Source:
    """It counts as OME where that gives a default output which a plain array cannot be."""
    omitted = tuple(omitted)
    if not images:
        holds = f", only {'; '.join(omitted[:5])}" if omitted else ""
        raise InputError(f"{path} has no image to denoise{holds}. Give a file with planes of intensities.")
    chosen = choose_series(path, images, series)
    first = chosen[0].metadata
    is_sized = any(axis.unit in LENGTHS for axis in first.axes.values())
    is_described = not first.georeference and (is_sized or any(channel.name for channel in first.channels))
    ome = (len(chosen) > 1 or is_described) and all(map(_fits_ome, chosen))
    return Source(path, chosen, tuple(dict.fromkeys(files or [path])), ome=ome, omitted=omitted)


def pick_dataset(
    path: Place, shapes: dict[str, tuple[int, ...]], series: int | None, default: str | None = None
) -> tuple[str, list[str]]:
    """One of a container's arrays, and a note of the others if it was not asked for.

    They may be darks, masks or results as well as images, so they are never all denoised.
    """
    if not shapes:
        raise InputError(f"{path} has no array of real numbers with two or more axes. Give one that has.")
    if series is not None or len(shapes) == 1:
        return choose_series(path, list(shapes), series)[0], []
    listed = {
        name: f"--series {number}: {name} ({' × '.join(map(str, shape))})"
        for number, (name, shape) in enumerate(shapes.items())
    }
    others = [line for name, line in listed.items() if name != default]
    others[_LISTED:] = [f"and so on, to --series {len(shapes) - 1}"] * (len(others) > _LISTED)
    if default is None:
        lines = "".join(f"\n  {line}" for line in others)
        raise InputError(f"{path} holds {len(shapes)} arrays that may be images. Choose one:{lines}")
    return default, [f"the arrays other than {default} ({', '.join(others)})"]


def _fits_ome(image: Image) -> bool:
    with suppress(InputError):
        return bool(ome_letters(image))
    return False
