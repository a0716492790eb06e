"""Pixel size, channel names and georeferencing, from the coordinate arrays beside a variable."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.zarr import cf
from pipeline.formats.zarr.geozarr import read_transform
from pipeline.formats.zarr.pixels import ZarrPixels
from pipeline.formats.zarr.tree import Node, Tree
from pipeline.image.metadata import Axis, Georeference

_LONGEST = 2**23
_SPELLINGS = {
    "nanometer": "nm",
    "micrometer": "um µm μm micron microns",
    "millimeter": "mm",
    "meter": "m metre metres meters",
    "kilometer": "km",
    "radian": "rad radians",
    "millisecond": "ms milliseconds",
    "second": "s seconds",
    "minute": "min minutes",
    "hour": "h hours",
    "day": "days",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}


def read_axis(tree: Tree, node: Node, axis: int) -> Axis:
    name = node.dimensions[axis]
    grid = _grid(tree, node, axis)
    unit = _UNITS.get(_units(tree, node, axis).partition(" since ")[0])
    if grid is None or unit is None or grid[1] < 0:
        return Axis(name)
    return Axis(name, spacing=grid[1], unit=unit, origin=grid[0])


def channel_names(tree: Tree, node: Node, axis: int) -> list[str] | None:
    values = _values(tree, node, axis)
    if values is None:
        return None
    return [
        name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in values.tolist()
    ]


def read_georeference(tree: Tree, node: Node, axes: str) -> Georeference | None:
    y, x = axes.index("Y"), axes.index("X")
    mapping = _grid_mapping(tree, node)
    crs = _crs(mapping) or _crs(node.attributes) or _crs(tree.nodes[node.parent].attributes)
    units = _units(tree, node, x)
    plain_degrees = mapping.get("grid_mapping_name", "latitude_longitude") == "latitude_longitude"
    if crs is None and plain_degrees and units.lower() in ("degrees_east", "degree_east", "degrees_e"):
        crs = "EPSG:4326"
    rows, columns = _grid(tree, node, y), _grid(tree, node, x)
    transform: Any = None
    # The coordinates come first: cropping a dataset leaves its GeoTransform attribute stale.
    if rows and columns:
        on_a_slide = _UNITS.get(units) in ("nanometer", "micrometer", "millimeter")
        if crs or not (on_a_slide or rows == columns == (0, 1)):
            (top, height), (left, width) = rows, columns
            transform = (left - width / 2, width, 0.0, top - height / 2, 0.0, height)
    elif _values(tree, node, x) is None or 1 in (node.shape[y], node.shape[x]):
        numbers = [cf.number(word) for word in str(mapping.get("GeoTransform", "")).split()]
        transform = tuple(numbers) if len(numbers) == 6 and None not in numbers else None
        for holder in (tree.nodes[node.parent], node):
            transform = read_transform(holder.attributes, (node.shape[y], node.shape[x])) or transform
    return Georeference(crs, transform) if crs or transform else None


def _grid_mapping(tree: Tree, node: Node) -> dict[str, Any]:
    stated = str(node.attributes.get("grid_mapping", "")).partition(":")[0]
    found = (cf.coordinate(tree, node, name) for name in (stated, "spatial_ref", "crs"))
    return next((mapping.attributes for mapping in found if mapping), {})


def _crs(attributes: dict[str, Any]) -> str | None:
    by_gdal = attributes.get("_CRS")
    found = [attributes.get(key) for key in ("crs_wkt", "spatial_ref", "proj:code", "proj:wkt2")]
    found.append(by_gdal.get("wkt") if isinstance(by_gdal, dict) else None)
    return next((text for text in found if isinstance(text, str) and text), None)


def _units(tree: Tree, node: Node, axis: int) -> str:
    found = cf.coordinate(tree, node, node.dimensions[axis])
    return str(found.attributes.get("units", "")) if found else ""


def _values(tree: Tree, node: Node, axis: int) -> NDArray[Any] | None:
    found = cf.coordinate(tree, node, node.dimensions[axis])
    if found is None or found.shape != (node.shape[axis],) or found.shape[0] > _LONGEST:
        return None
    pixels, packing = ZarrPixels(tree.store, found), cf.packing(found)
    pixels.check_chunks()
    values = pixels[(slice(0, found.shape[0]),)]
    if values.dtype.kind in "iuf" and (packing.scale or packing.offset):
        return values * float(packing.scale or 1) + (packing.offset or 0)
    return values


def _grid(tree: Tree, node: Node, axis: int) -> tuple[float, float] | None:
    """The first pixel's centre and the step, if the coordinates are evenly spaced."""
    values = _values(tree, node, axis)
    if values is None or values.dtype.kind not in "iuf" or len(values) < 2:
        return None
    first, last = float(values[0]), float(values[-1])
    step = (last - first) / (len(values) - 1)
    # Coordinates in float32 stray from their grid by a few hundredths of a pixel.
    even = np.abs(values - np.linspace(first, last, len(values))).max() < 0.1 * abs(step)
    return (first, step) if even else None
