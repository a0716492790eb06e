"""A Zarr v3 store under construction."""

import json
import os
import posixpath
import shutil
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from pipeline.formats.files import locate
from pipeline.formats.zarr.pixels import ZarrPixels, open_pixels
from pipeline.formats.zarr.store import InputStore, join


class Output:
    def __init__(self, destination: str) -> None:
        """Start afresh: whatever is at `destination` is from an attempt that was cut short."""
        self._destination = destination.rstrip("/")
        self._files, self._root = locate(self._destination)
        self._documents: dict[str, dict[str, Any]] = {}
        self._consolidated: set[str] = set()
        if self._files.exists(self._root):
            self._files.rm(self._root, recursive=True)

    def url(self, path: str) -> str:
        return join(self._destination, path)

    def group(self, path: str, attributes: Mapping[str, Any], *, consolidated: bool = False) -> None:
        """A `consolidated` group also holds the metadata of its members."""
        if consolidated:
            self._consolidated.add(path)
        self._documents[path] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}

    def array(self, path: str, attributes: Mapping[str, Any], dimensions: Sequence[str | None]) -> None:
        """Set the attributes and dimension names of an array that is in place."""
        document = json.loads(self._files.cat_file(join(self._root, path, "zarr.json")))
        document["attributes"] = dict(attributes)
        if any(dimensions):
            document["dimension_names"] = list(dimensions)
        self._documents[path] = document

    def pixels(self, path: str) -> ZarrPixels:
        return open_pixels(self.url(path))

    def write(self, key: str, data: bytes) -> None:
        self._files.pipe_file(self._target(key), data)

    def link_array(self, staged: str, path: str) -> None:
        """Put a staged array at `path`. Its shards are never written again, so they can be shared."""
        store = InputStore(staged)
        local = isinstance(store.files, LocalFileSystem) and isinstance(self._files, LocalFileSystem)
        for key in _keys(store, ""):
            if key.endswith(".partial"):
                continue
            if local and key != "zarr.json":
                try:
                    os.link(store.locate(key), self._target(join(path, key)))
                    continue
                except OSError:
                    pass  # Not every file system has hard links.
            self.copy_file(store, key, join(path, key))

    def copy_array(self, store: InputStore, source: str, path: str) -> None:
        """Copy a v3 array's files. They are never linked, lest a change to the output reach the input."""
        for key in _keys(store, source):
            self.copy_file(store, key, join(path, key.removeprefix(source).lstrip("/")))

    def copy_file(self, store: InputStore, key: str, target: str) -> None:
        with (
            store.open(key) as read,
            self._files.open(self._target(target), "wb") as write,
        ):
            shutil.copyfileobj(read, write, 2**22)

    def finish(self) -> None:
        """Write all metadata, the root's last."""
        for path in sorted(self._documents, reverse=True):
            document = self._documents[path]
            if path in self._consolidated:
                prefix = f"{path}/" if path else ""
                members = {
                    member.removeprefix(prefix): self._documents[member]
                    for member in sorted(self._documents)
                    if member.startswith(prefix) and member != path
                }
                summary = {"kind": "inline", "must_understand": False, "metadata": members}
                document = document | {"consolidated_metadata": summary}
            self.write(join(path, "zarr.json"), json.dumps(document, indent=2).encode())

    def _target(self, key: str) -> str:
        target = join(self._root, key)
        if isinstance(self._files, LocalFileSystem):
            os.makedirs(posixpath.dirname(target), exist_ok=True)
        return target


def _keys(store: InputStore, folder: str) -> Iterator[str]:
    folders, files = store.listing(folder)
    yield from (join(folder, name) for name in files)
    for name in folders:
        yield from _keys(store, join(folder, name))
