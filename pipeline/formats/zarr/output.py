"""A Zarr v3 store under construction."""

import json
import os
import posixpath
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pipeline.formats.zarr.pixels import ZarrPixels, open_pixels
from pipeline.formats.zarr.store import InputStore, join
from pipeline.storage.durable import TEMPORARY, for_each, remove, walk
from pipeline.storage.files import is_local, locate


class Output:
    def __init__(self, destination: str) -> None:
        """Start afresh: whatever is at `destination` is from an attempt that was cut short."""
        self._destination = destination.rstrip("/")
        self._files, self._root = locate(self._destination)
        self._documents: dict[str, dict[str, Any]] = {}
        self._consolidated: set[str] = set()
        remove(self._destination)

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
        """Put a staged array of the same file system at `path`. Its shards never change, so are shared."""
        store = InputStore(staged)
        keys = (key for key, _ in walk(staged) if not key.endswith(TEMPORARY))
        if not is_local(staged):
            # The store copies them itself, so no pixel passes through this machine.
            for_each(lambda key: self._files.cp_file(store.locate(key), self._target(join(path, key))), keys)
            return
        for key in keys:
            if key != "zarr.json":
                with suppress(OSError):  # Not every file system has hard links.
                    os.link(store.locate(key), self._target(join(path, key)))
                    continue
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
        if not self._files.async_impl:  # Object stores have no folders.
            self._files.makedirs(posixpath.dirname(target), exist_ok=True)
        return target


def _keys(store: InputStore, folder: str) -> Iterator[str]:
    folders, files = store.listing(folder)
    yield from (join(folder, name) for name in files)
    for name in folders:
        yield from _keys(store, join(folder, name))
