"""Georeferencing in an array's own attributes, by GeoZarr's `proj` and `spatial` conventions."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.formats.zarr.cf import number
from pipeline.image import Image

_PROJ = {"uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f"}
_SPATIAL = {"uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"}


def geo_attributes(image: Image, dimensions: Sequence[str]) -> dict[str, Any]:
    """The attributes that place `image`, but for those that it brought along."""
    place, own = image.metadata.georeference, image.metadata.zarr
    if place is None or "zarr_conventions" in own:
        return {}
    attributes: dict[str, Any] = {}
    conventions = []
    if place.crs:
        attributes["proj:wkt2" if "[" in place.crs else "proj:code"] = place.crs
        conventions.append(_PROJ)
    if place.transform:
        left, width, row_skew, top, column_skew, height = place.transform
        attributes["spatial:transform"] = [width, row_skew, left, column_skew, height, top]
        attributes["spatial:dimensions"] = [dimensions[image.axes.index(letter)] for letter in "YX"]
        conventions.append(_SPATIAL)
    return attributes | {"zarr_conventions": conventions} if conventions else {}


def read_transform(attributes: Mapping[str, Any], plane: tuple[int, int]) -> tuple[float, ...] | None:
    """The transform in GDAL's order, if the attributes have one for a plane of this shape."""
    stated = attributes.get("spatial:transform")
    if not isinstance(stated, list) or attributes.get("spatial:shape", list(plane)) != list(plane):
        return None
    numbers = [value for value in map(number, stated[:6]) if value is not None]
    if len(numbers) != 6:
        return None
    width, row_skew, left, column_skew, height, top = numbers
    if attributes.get("spatial:registration") == "node":
        left, top = left - (width + row_skew) / 2, top - (column_skew + height) / 2
    return left, width, row_skew, top, column_skew, height
