"""A Zarr store under construction. It is described as version 3, and `finish` restates that for version 2."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pipeline.formats.target import Tasks
from pipeline.formats.zarr.cf import number
from pipeline.formats.zarr.ngff import as_version_04
from pipeline.formats.zarr.pixels import ZarrPixels, open_pixels
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.storing import keep_pixels, store_pixels
from pipeline.image import Image
from pipeline.storage import TEMPORARY, Place
from pipeline.storage.place import for_each


class Output:
    def __init__(self, destination: Place, zarr_format: int, tasks: Tasks | None = None) -> None:
        """Start afresh: whatever is at `destination` is from an attempt that was cut short."""
        self.root, self.zarr_format = destination, zarr_format
        self._tasks = tasks
        self._origins: dict[str, Place] = {}
        self._documents: dict[str, dict[str, Any]] = {}
        self._consolidated: set[str] = set()
        destination.remove()

    def group(self, path: str, attributes: Mapping[str, Any], *, consolidated: bool = False) -> None:
        """A `consolidated` group also holds the metadata of its members."""
        if consolidated:
            self._consolidated.add(path)
        self._documents[path] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}

    def array(self, path: str, attributes: Mapping[str, Any], dimensions: Sequence[str | None]) -> None:
        """Set the attributes and dimension names of an array that is in place."""
        document = self.pixels(path).node.document | {"attributes": dict(attributes)}
        if any(dimensions):
            document["dimension_names"] = list(dimensions)
        self._documents[path] = document

    def pixels(self, path: str) -> ZarrPixels:
        """From where the array was linked, if it was, so that tasks may read them."""
        return open_pixels(self._origins.get(path) or self.root / path)

    def store(self, image: Image, path: str) -> ZarrPixels:
        if not self._tasks:
            return store_pixels(image, self.root / path, self.zarr_format)
        pixels = keep_pixels(image, path, self._tasks, self.zarr_format)
        self._link(pixels.store.path, path)
        return pixels

    def write(self, key: str, content: bytes | Place) -> None:
        """An input's file is never linked, lest a change to the output reach it."""
        if isinstance(content, bytes):
            return (self.root / key).write(content, flush=False)
        with content.open() as file:
            (self.root / key).write(file, flush=False)

    def link_array(self, image: Image, staged: Place, path: str) -> None:
        """Put the staged array of `image` at `path`. Its shards never change, so version 3 shares them."""
        if self.zarr_format == 2:
            pixels = open_pixels(staged)
            self.store(replace(image, pixels=pixels, dtype=pixels.dtype), path)
        else:
            self._link(staged, path)

    def _link(self, array: Place, path: str) -> None:
        self._origins[path] = array
        keys = (key for key, _ in array.walk() if not key.endswith(TEMPORARY))
        for_each(lambda key: (array / key).share_with(self.root / join(path, key)), keys)

    def finish(self) -> None:
        """Write all metadata, the root's last."""
        for path in sorted(self._documents, reverse=True):
            prefix = f"{path}/" if path else ""
            members = {
                member.removeprefix(prefix): self._documents[member]
                for member in sorted(self._documents if path in self._consolidated else ())
                if member.startswith(prefix) and member != path
            }
            as_files = _version_3 if self.zarr_format == 3 else _version_2
            for name, content in as_files(self._documents[path], members).items():
                self.write(join(path, name), json.dumps(content, indent=2).encode())


def _version_3(document: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    summary = {"kind": "inline", "must_understand": False, "metadata": members}
    return {"zarr.json": document | ({"consolidated_metadata": summary} if members else {})}


def _version_2(document: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    rest = dict(document)
    attributes, names = dict(rest.pop("attributes")), rest.pop("dimension_names", [])
    if rest.get("node_type") == "group":
        files = {".zattrs": as_version_04(attributes), ".zgroup": {"zarr_format": 2}}
    else:
        if len(names) == len(rest["shape"]) and all(names):
            attributes["_ARRAY_DIMENSIONS"] = names
        if (nodata := number(attributes.get("_FillValue"))) is not None:
            # JSON has no NaN or infinity, so Zarr takes their names as text.
            rest["fill_value"] = attributes["_FillValue"] = (
                nodata if math.isfinite(nodata) else json.dumps(nodata)
            )
        files = {".zattrs": attributes, ".zarray": rest}
    if members:
        below = {
            join(path, name): each for path in members for name, each in _version_2(members[path], {}).items()
        }
        files[".zmetadata"] = {"zarr_consolidated_format": 1, "metadata": files | below}
    return files
