"""The files of a Zarr store, in a folder or a zip, local or at a URL."""

import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from fsspec.implementations.zip import ZipFileSystem

from pipeline.errors import InputError
from pipeline.storage.files import locate

METADATA_FILES = frozenset({"zarr.json", ".zarray", ".zgroup"})


def join(*parts: str) -> str:
    """A path within a store, whose root is the empty string."""
    return "/".join(part for part in parts if part)


@dataclass(frozen=True)
class InputStore:
    """It is only ever read, and pickles as its path."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return InputStore, (self.path,)

    @property
    def _location(self) -> tuple[Any, str]:
        # Threads may open it at once. `cached_property` would let one replace, and so close, another's zip.
        kept = vars(self)
        return kept.get("location") or kept.setdefault("location", self._find())

    def _find(self) -> tuple[Any, str]:
        files, root = locate(self.path)
        if not files.isfile(root):
            return files, root.rstrip("/")
        try:
            archive = ZipFileSystem(files.open(root), skip_instance_cache=True)
        except zipfile.BadZipFile as error:
            raise InputError(
                f"{self.path} is not a whole zip file ({error}). Copy or download it again."
            ) from error
        # Zipping a store's folder, rather than its contents, puts the store one or more folders down.
        found = [
            posixpath.dirname(name).lstrip("/")
            for name in archive.zip.namelist()
            if posixpath.basename(name) in METADATA_FILES
        ]
        return archive, posixpath.commonpath(found) if found else ""

    @property
    def files(self) -> Any:
        """The fsspec file system."""
        return self._location[0]

    @property
    def is_named_as_store(self) -> bool:
        return self.path.rstrip("/").lower().endswith(".zarr") or isinstance(self.files, ZipFileSystem)

    def locate(self, key: str) -> str:
        """Where `files` has a key."""
        return join(self._location[1], key)

    def listing(self, key: str) -> tuple[list[str], list[str]]:
        """The names of the folders, and of the files, directly under a key."""
        folders: list[str] = []
        files: list[str] = []
        for entry in self.files.ls(self.locate(key), detail=True):
            name = entry["name"].rstrip("/")
            if name != self.locate(key):
                linked = entry.get("islink") and self.files.isdir(name)
                (folders if entry["type"] == "directory" or linked else files).append(
                    posixpath.basename(name)
                )
        return sorted(folders), sorted(files)

    @contextmanager
    def open(self, key: str) -> Iterator[IO[bytes]]:
        try:
            with self.files.open(self.locate(key), cache_type="none") as file:
                yield file
        # The last is for encryption, and for compression methods that Python lacks.
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            if not isinstance(self.files, ZipFileSystem):
                raise
            raise InputError(
                f"{self.path}: {key} cannot be unzipped ({error}). Copy it again, or unzip it first."
            ) from error

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        try:
            with self.open(key) as file:
                if start is None:
                    return file.read()
                file.seek(start if start >= 0 else max(0, file.seek(0, 2) + start))
                return file.read(-1 if end is None else end - start)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError):
            return None
