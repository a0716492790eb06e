"""`--series`, `--axes` and `--nodata`: what the user says in place of the file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.image.metadata import Axis
from pipeline.image.planes import stored_nodata
from pipeline.storage import Place

_T = TypeVar("_T")


def choose_series(path: Place, found: Sequence[_T], series: int | None) -> tuple[_T, ...]:
    if series is None:
        return tuple(found)
    if not 0 <= series < len(found):
        raise InputError(
            f"{path} has {len(found)} series, so --series {series} names none. Give 0 to {len(found) - 1}."
        )
    return (found[series],)


def with_axes(image: Image, axes: str) -> Image:
    axes = axes.upper()
    if not (axes.isascii() and axes.isalpha() and len(set(axes)) == len(axes) and {"Y", "X"} <= set(axes)):
        raise InputError(f"--axes {axes} must be distinct letters that include Y and X, such as ZCYX.")
    if len(axes) != len(image.shape):
        raise InputError(
            f"--axes {axes} names {len(axes)} axes, but the image has {len(image.shape)}: "
            f"{image.axes}, of shape {image.shape}. Give one letter for each."
        )
    image = replace(image, axes_are_stated=True)
    if axes == image.axes:
        return image
    renamed = dict(zip(image.axes, axes, strict=True))
    old, new = ("S" if "S" in letters else "C" for letters in (image.axes, axes))
    same_channels = renamed.get(old) == new
    if same_channels and old == new:
        colour = image.colour
    else:
        colour = new == "S" and image.shape[axes.index("S")] in (3, 4)
    same_plane = renamed["Y"] == "Y" and renamed["X"] == "X"
    metadata = replace(
        image.metadata,
        axes={
            renamed[letter]: axis
            # A step in time is no step in depth. An axis that the file names keeps its own step.
            if renamed[letter] == letter or {letter, renamed[letter]} <= set("ZYX") or axis.name
            else Axis()
            for letter, axis in image.metadata.axes.items()
            if letter in renamed
        },
        channels=image.metadata.channels if same_channels else (),
        georeference=image.metadata.georeference if same_plane else None,
    )
    return replace(
        image, axes=axes, colour=colour, alpha=image.alpha if same_channels else None, metadata=metadata
    )


def with_nodata(image: Image, nodata: float) -> Image:
    value = as_pixel(nodata, image.dtype)
    if value is None:
        raise InputError(
            f"--nodata {nodata} is not a value that {image.dtype} pixels can have. Give one that is."
        )
    return replace(image, nodata=value)


def as_pixel(value: float, dtype: np.dtype[Any]) -> float | None:
    """`value` as a pixel of `dtype` would hold it, or None if none can."""
    marker = stored_nodata(value, dtype)
    return None if marker is None else marker.item()
