"""OME-Zarr metadata: read from any version up to 0.5, and restated as 0.5 or 0.4."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.zarr.axes import named_letters
from pipeline.formats.zarr.omero import read_channels
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.tree import Node, Tree, damaged
from pipeline.image.metadata import Axis, Channel

VERSION = "0.5"
AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}

_KEYS = ("multiscales", "omero", "labels", "image-label", "plate", "well", "bioformats2raw.layout", "series")
_MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError)


@dataclass(frozen=True)
class Multiscale:
    group: Node
    entry: dict[str, Any]
    """Its item of `multiscales`, as version 0.5 has it."""
    levels: list[Node]
    letters: list[str | None]
    axes: list[Axis]
    scales: list[list[float]]
    """For each level."""
    channels: list[Channel]
    is_label: bool

    @property
    def dimensions(self) -> list[str]:
        return [axis["name"] for axis in self.entry["axes"]]


def ome_of(node: Node) -> dict[str, Any]:
    """A group's OME metadata, which is under `ome` from version 0.5 on and among the others before."""
    nested = node.attributes.get("ome")
    loose = {key: node.attributes[key] for key in _KEYS if key in node.attributes}
    return {} if node.is_array else loose | (nested if isinstance(nested, dict) else {})


def read_multiscales(tree: Tree) -> list[Multiscale]:
    """Every image and label image. Refuses a store that lacks what its metadata lists."""
    found = []
    for group in tree.nodes.values():
        ome = ome_of(group)
        try:
            _check_version(tree, ome.get("version"))
            for member in _members(ome):
                if not ome_of(tree.nodes.get(join(group.path, member), Node("", False, 3, {}))):
                    raise InputError(
                        f"{tree.store.path} is incomplete: it lists '{join(group.path, member)}', which is "
                        "missing. Copy it again, or give the path of one of its images."
                    )
            entries = ome.get("multiscales")
            if isinstance(entries, list):
                found += [_multiscale(tree, group, e) for e in entries if _is_ome(tree, group, e)]
        except InputError:
            raise
        except _MALFORMED as error:
            raise damaged(
                tree.store, f"the OME-Zarr metadata of '{group.path or '/'}' is malformed ({error!r})"
            ) from error
    _check_series(tree)
    return found


def upgraded(group: Node, multiscales: list[dict[str, Any]] | None) -> dict[str, Any]:
    """A group's attributes, with its OME metadata as version 0.5 has it."""
    ome = ome_of(group)
    if not ome:
        return dict(group.attributes)
    ome = {key: _with_version(key, value) for key, value in ome.items()} | {"version": VERSION}
    if multiscales:
        ome["multiscales"] = multiscales
    # What a v3 store has outside `ome`, its own software looks for there.
    kept = {key: value for key, value in group.attributes.items() if group.version == 3 or key not in _KEYS}
    return kept | {"ome": ome}


def as_version_04(attributes: dict[str, Any]) -> dict[str, Any]:
    """A group's attributes for Zarr v2, where each part of the OME metadata stands alone with its version."""
    ome = {key: value for key, value in attributes.get("ome", {}).items() if key != "version"}
    for key in ome.keys() & {"omero", "image-label", "plate", "well"}:
        ome[key] = ome[key] | {"version": "0.4"}
    if "multiscales" in ome:
        ome["multiscales"] = [entry | {"version": "0.4"} for entry in ome["multiscales"]]
    return {key: value for key, value in attributes.items() if key != "ome"} | ome


def halved_dataset(
    path: str, axes: str, scale: Sequence[float], origin: Sequence[float], times: int
) -> dict[str, Any]:
    """The item of `datasets` for a level whose planes are halved so many times."""
    factors = np.array([2**times if letter in "YX" else 1 for letter in axes])
    # A translation places the first pixel's centre, which moves inwards as pixels grow.
    moved = np.add(origin, (factors - 1) / 2 * scale)
    steps = [
        {"type": "scale", "scale": (factors * np.array(scale, float)).tolist()},
        {"type": "translation", "translation": moved.tolist()},
    ]
    return {"path": path, "coordinateTransformations": steps}


def xml_pixel_type(dtype: np.dtype[Any]) -> str:
    """The OME-XML pixel type. It has none for float16 or 64-bit integers, so those get the nearest."""
    return "double" if dtype.itemsize == 8 else "float" if dtype.kind == "f" else dtype.name


def _with_version(key: str, value: Any) -> Any:
    if not isinstance(value, dict) or "version" not in value:
        return value
    return value | {"version": VERSION}


def _check_version(tree: Tree, version: Any) -> None:
    numbers = [int(number) for number in re.findall(r"\d+", str(version or ""))[:2]]
    if numbers > [0, 5]:
        raise InputError(
            f"{tree.store.path} is OME-Zarr {version}, and versions up to {VERSION} are read. Convert it, or "
            "give the path of its full-resolution array."
        )


def _members(ome: dict[str, Any]) -> list[str]:
    plate, well = ome.get("plate"), ome.get("well")
    wells = plate.get("wells", []) if isinstance(plate, dict) else []
    fields = well.get("images", []) if isinstance(well, dict) else []
    return [member["path"].strip("/") for member in (*wells, *fields)]


def _check_series(tree: Tree) -> None:
    root, index = ome_of(tree.nodes[""]), tree.nodes.get("OME")
    if "bioformats2raw.layout" in root and "plate" not in root:
        for series in (ome_of(index).get("series") if index else None) or ["0"]:
            if series not in tree.nodes or "multiscales" not in ome_of(tree.nodes[series]):
                raise damaged(tree.store, f"its image '{series}' is missing")


def _is_ome(tree: Tree, group: Node, entry: dict[str, Any]) -> bool:
    """Other conventions use the word `multiscales` too, for levels that are groups."""
    first = tree.nodes.get(join(group.path, entry["datasets"][0]["path"].strip("/")))
    return first is None or first.is_array


def _multiscale(tree: Tree, group: Node, entry: dict[str, Any]) -> Multiscale:
    _check_version(tree, entry.get("version"))
    levels = _levels(tree, group, entry)
    full = levels[0].shape
    # Before version 0.3 the axes were always these five, and before 0.4 they were bare names.
    axes = [
        axis if isinstance(axis, dict) else {"name": axis, "type": AXIS_TYPES.get(axis.upper())}
        for axis in entry.get("axes") or "tczyx"[-len(full) :]
    ]
    if len(axes) != len(full):
        raise damaged(tree.store, f"'{levels[0].path}' has {len(full)} axes, and its metadata {len(axes)}")
    datasets = [
        {"coordinateTransformations": [{"type": "scale", "scale": _ratios(full, level.shape)}]} | dataset
        for dataset, level in zip(entry["datasets"], levels, strict=True)
    ]
    entry = {key: value for key, value in entry.items() if key != "version"}
    scale, origin = placement(len(full), datasets[0], entry)
    ome = ome_of(group)
    return Multiscale(
        group,
        entry | {"axes": axes, "datasets": datasets},
        levels,
        _letters(axes),
        [_axis(*values) for values in zip(axes, scale, origin, strict=True)],
        [placement(len(full), dataset)[0] for dataset in datasets],
        read_channels(ome.get("omero") or {}),
        is_label="image-label" in ome or "labels" in group.path.split("/")[:-1],
    )


def _levels(tree: Tree, group: Node, entry: dict[str, Any]) -> list[Node]:
    levels: list[Node] = []
    for dataset in entry["datasets"]:
        path = join(group.path, dataset["path"].strip("/"))
        level = tree.nodes.get(path)
        if level is None or not level.is_array:
            raise damaged(tree.store, f"its pyramid level '{path}' is missing")
        if levels and not all(0 < n <= m for n, m in zip(level.shape, levels[-1].shape, strict=True)):
            raise damaged(tree.store, f"its pyramid level '{path}' is empty, or larger than the one before")
        levels.append(level)
    return levels


def _ratios(full: tuple[int, ...], shape: tuple[int, ...]) -> list[float]:
    return [float(round(m / n)) if n else 1.0 for m, n in zip(full, shape, strict=True)]


def placement(count: int, *holders: dict[str, Any]) -> tuple[list[float], list[float]]:
    """The scale and the translation that some `coordinateTransformations` come to, one after another."""
    scale, origin = np.ones(count), np.zeros(count)
    for step in (step for holder in holders for step in holder.get("coordinateTransformations") or ()):
        if "scale" in step:
            scale, origin = scale * step["scale"], origin * step["scale"]
        elif "translation" in step:
            origin = origin + step["translation"]
    return scale.tolist(), origin.tolist()


def _letters(axes: list[dict[str, Any]]) -> list[str | None]:
    by_type = [{"time": "T", "channel": "C"}.get(axis.get("type") or "") for axis in axes]
    letters = named_letters([axis["name"] for axis in axes], by_type)
    spare = [letter for letter in "ZYX" if letter not in letters]
    for position in reversed(range(len(axes))):
        if letters[position] is None and axes[position].get("type") == "space" and spare:
            letters[position] = spare.pop()
    return letters


def _axis(axis: dict[str, Any], scale: float, origin: float) -> Axis:
    # A scale is compulsory, so 1 without a unit stands for "unknown".
    known = axis.get("unit") or scale != 1
    return Axis(axis["name"], scale if known else None, axis.get("unit"), origin or None)
