"""The files of a Zarr store, in a folder or a zip, local or at a URL."""

import posixpath
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pipeline.formats.library import load
from pipeline.formats.signatures import ZARR_METADATA, format_of, read_head
from pipeline.storage import Place
from pipeline.storage.archive import Archive
from pipeline.storage.place import ABSENT
from pipeline.storage.retry import retried


def join(*parts: str) -> str:
    """A path within a store, whose root is the empty string."""
    return "/".join(part for part in parts if part)


@dataclass(frozen=True)
class InputStore:
    """It is only ever read, and pickles as its path."""

    path: Place
    _opened: float = field(default_factory=time.time, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return InputStore, (self.path,)

    @cached_property
    def root(self) -> Place:
        if (head := read_head(self.path)) is None:
            return self.path
        if format_of(head) in ("hdf5", "netcdf"):
            return load("netcdf.as_zarr", self.path)(self.path)
        archive = Archive.of(self.path)
        # Zipping a store's folder, rather than its contents, puts the store one or more folders down.
        found = [
            posixpath.dirname(key) for key, _ in archive.walk() if posixpath.basename(key) in ZARR_METADATA
        ]
        return archive / (posixpath.commonpath(found) if found else "")

    @property
    def is_named_as_store(self) -> bool:
        return self.path.name.lower().endswith(".zarr") or isinstance(self.root, Archive)

    def listing(self, key: str) -> tuple[list[str], list[str]]:
        """The names of the folders, and of the files, directly under a key."""
        entries = (self.root / key).entries()
        folders = [name for name, details in entries.items() if details.is_folder]
        return folders, [name for name, details in entries.items() if not details.is_folder]

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """A file's bytes, or None if none is found."""
        try:
            return (self.root / key).read(start, stop)
        except ABSENT:
            return None
        except PermissionError:
            if self.root.hides_absence:
                return None
            raise

    def read_surely(
        self, node: str, witness: str, key: str, start: int = 0, stop: int | None = None
    ) -> bytes | None:
        """A file of a node whose metadata is `witness`. None only if the file was never written."""

        def attempt() -> bytes | None:
            data = self.read(join(node, key), start, stop)
            if data is None and not (self.root / node).lacks(key, witness, self._opened):
                raise FileNotFoundError(f"{join(node, key)} has gone missing")
            return data

        return retried(self.path, attempt, was_there=True)
