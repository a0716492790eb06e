"""The CF conventions, as xarray stores them: missing values, packing, and which variables are images."""

import base64
import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.zarr.axes import named_letters
from pipeline.formats.zarr.record import KEY
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.tree import Node, Tree
from pipeline.image import Box, Image, Pixels
from pipeline.image.metadata import Channel
from pipeline.image.planes import stored_nodata

# The attributes that the fields of an Image stand for.
_ENCODING = frozenset({"_ARRAY_DIMENSIONS", "_FillValue", "_Unsigned", "scale_factor", "add_offset", KEY})
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_CLASS_WORD = re.compile(
    r"class(es|ification)?|flags?|labels?|landcover|(f|land|cloud)?masks?|qa|qc|quality|scl|seg(mentation)?"
)
_COORDINATE_NAMES = ("lat", "lon", "latitude", "longitude")
_STANDARD_AXES = {
    "X": ("longitude", "grid_longitude", "projection_x_coordinate"),
    "Y": ("latitude", "grid_latitude", "projection_y_coordinate"),
    "T": ("time",),
}


def number(value: Any) -> float | None:
    """An attribute as a number. In Zarr v3, xarray stores a float `_FillValue` as a double in base 64."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, str):
        if re.fullmatch(r"[A-Za-z0-9+/]{11}=", value):
            return struct.unpack("<d", base64.b64decode(value))[0]
        try:
            return float(value)
        except ValueError:
            return None
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def fill_attribute(nodata: float | None, dtype: np.dtype[Any]) -> dict[str, Any]:
    if nodata is None or stored_nodata(nodata, dtype) is None:
        return {}
    if dtype.kind == "f":
        return {"_FillValue": base64.b64encode(struct.pack("<d", nodata)).decode()}
    return {"_FillValue": int(nodata)}


def missing_values(node: Node, *, ome: bool) -> list[float]:
    """The values that mean "no data", the chief one first."""
    attributes = node.attributes
    values = [attributes.get("_FillValue")]
    fill = number(node.document.get("fill_value"))
    # Zarr's fill value only says what unwritten chunks hold. It means "missing" where xarray wrote v2,
    # and where it is a value that is chosen for being no intensity, such as −9999 or 1e20.
    by_xarray = node.version == 2 and "_ARRAY_DIMENSIONS" in attributes
    if fill is not None and not ome and (by_xarray or not 0 <= fill < 1e20):
        values.append(fill)
    for key in ("missing_value", "nodata"):
        values += attributes[key] if isinstance(attributes.get(key), list) else [attributes.get(key)]
    numbers = [value for value in map(number, values) if value is not None]
    # NaN is invalid anyway, so it is the nodata value only if there is no other.
    return list(dict.fromkeys(value for value in numbers if not math.isnan(value))) or numbers[:1]


@dataclass(frozen=True)
class NoneOf:
    """The mask of the pixels that have none of some values."""

    pixels: Pixels
    values: tuple[float, ...]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        pixels = self.pixels[box]
        values = [stored_nodata(value, pixels.dtype) for value in self.values]
        return ~np.isin(pixels, [value for value in values if value is not None])


@dataclass(frozen=True)
class Unsigned:
    """Unsigned pixels that are stored as signed, which netCDF marks with `_Unsigned`."""

    pixels: Pixels
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return self.pixels[box].view(self.dtype)


def packing(node: Node) -> Channel:
    attributes, unit = node.attributes, node.attributes.get("units")
    return Channel(
        scale=number(attributes.get("scale_factor")),
        offset=number(attributes.get("add_offset")),
        unit=unit if isinstance(unit, str) else None,
    )


def other_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key not in _ENCODING}


def array_attributes(image: Image, dtype: np.dtype[Any]) -> dict[str, Any]:
    """The attributes of the array that holds `image` as `dtype`."""
    attributes = dict(image.metadata.zarr) | fill_attribute(image.nodata, dtype)
    for key, field in (("scale_factor", "scale"), ("add_offset", "offset"), ("units", "unit")):
        # CF has one value for a whole array.
        values = {getattr(channel, field) for channel in image.metadata.channels}
        if len(values) == 1 and None not in values:
            attributes[key] = values.pop()
    return attributes


def coordinate(tree: Tree, node: Node, name: str | None) -> Node | None:
    """The array that a variable means by a name: in its own group, or else in one above."""
    folders = node.path.split("/")
    for depth in reversed(range(len(folders)) if name and node.path else ()):
        found = tree.nodes.get(join(*folders[:depth], name or ""))
        if found and found.is_array:
            return found
    return None


def letters(tree: Tree, node: Node) -> list[str | None]:
    """The axes that a variable's coordinates, or failing those its dimensions' names, tell."""
    return named_letters(node.dimensions, [_axis(coordinate(tree, node, name)) for name in node.dimensions])


def _axis(node: Node | None) -> str | None:
    if node is None:
        return None
    if node.attributes.get("axis") in ("X", "Y", "Z", "T"):
        return node.attributes["axis"]
    name = node.attributes.get("standard_name")
    return next((letter for letter, names in _STANDARD_AXES.items() if name in names), None)


def coordinates(tree: Tree) -> set[str]:
    """The paths of the arrays that say where other arrays' values lie."""
    found = set()
    for node in tree.nodes.values():
        # A group's `coordinates` attribute names its own members.
        user = node if node.is_array else Node(join(node.path, "member"), True, 3, {})
        names = [name for key in _REFERENCES for name in str(node.attributes.get(key, "")).split()]
        found |= {other.path for name in names if (other := coordinate(tree, user, name.rstrip(":")))}
        if node.is_array and node.path and (_axis(node) or node.name.lower() in _COORDINATE_NAMES):
            found.add(node.path)
    return found


def why_not_intensities(node: Node, dtype: np.dtype[Any]) -> str | None:
    if dtype.kind not in "iuf":
        kinds = {"b": "true or false values", "c": "complex numbers"}
        return f"holds {kinds.get(dtype.kind, f'values of type {dtype}')}"
    if any(key in node.attributes for key in _FLAGS):
        return "holds flags or classes"
    if " since " in str(node.attributes.get("units")):
        return "holds dates"
    if node.attributes.get("dtype") == "bool":
        return "holds true or false values"
    return None


def is_named_as_classes(node: Node) -> bool:
    return any(_CLASS_WORD.fullmatch(word) for word in re.split(r"[^a-z]+", node.name.lower()))
