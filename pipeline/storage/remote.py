"""Object stores, and whatever else fsspec reaches.

Its `exists`, `isfile` and `isdir` take a failed request for a no, and its `rm`, `cat` and `copy` take names
for patterns. So none of them is used.
"""

import errno
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any, Self

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from pipeline.errors import InputError
from pipeline.storage.disk import Disk
from pipeline.storage.place import ABSENT, TEMPORARY, Details, Place, for_each, in_parallel
from pipeline.storage.ranges import open_ranges
from pipeline.storage.retry import retried

_REVISIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "modify", "created")
"""What file systems call the mark that changes when a file is written, the surest first."""


@dataclass(frozen=True)
class Remote(Place):
    _files: Any = field(compare=False, repr=False)
    _path: str = field(compare=False, repr=False)

    @classmethod
    def at(cls, url: str) -> "Remote":
        try:
            files, path = url_to_fs(url)
        except (ValueError, ImportError) as error:
            protocol = url.partition("://")[0]
            raise InputError(
                f"{protocol}:// cannot be opened ({error}). Install its fsspec package."
            ) from error
        if files.async_impl and re.search("[\ud800-\udfff]", url):
            raise InputError(f"{url} is not valid UTF-8, which an object store asks of a name. Rename it.")
        from pipeline.storage.s3 import S3

        return (S3 if hasattr(files, "call_s3") else Remote)(url, files, path.rstrip("/"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote.at, (self.text,)

    def __truediv__(self, key: str) -> Self:
        text = re.sub("(?<=[^:/])/+$", "", self.text) + f"/{key}"
        return replace(self, text=text, _path=f"{self._path}/{key}") if key else self

    @property
    def name(self) -> str:
        return posixpath.basename(self._path)

    @property
    def parent(self) -> Self:
        text = self.text.rstrip("/").rpartition("/")[0]
        return replace(self, text=text, _path=self._path.rpartition("/")[0])

    def canonical(self) -> Place:
        if isinstance(self._files, LocalFileSystem):
            return Disk(self._path)
        return replace(self, text=self.text.rstrip("/"))

    def is_within(self, folder: Place) -> bool:
        if isinstance(on_disk := self.canonical(), Disk):
            return on_disk.is_within(folder)
        alike = isinstance(folder, Remote) and type(folder._files) is type(self._files)
        return alike and f"{self._path}/".startswith(f"{folder._path}/")  # type: ignore[attr-defined]

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        # Listings and sizes would be remembered for good, and miss what other processes write.
        self._files.invalidate_cache()
        return retried(self, partial(request, *arguments, **options))

    def details(self) -> Details | None:
        with suppress(*ABSENT):
            return _details(self._ask(self._files.info, self._path))
        return None

    def entries(self) -> dict[str, Details]:
        return self._listing()

    def _listing(self) -> dict[str, Details]:
        found = []
        with suppress(*ABSENT):
            found = self._ask(self._files.ls, self._path, detail=True)
        # An object store may list a folder's own marker among its entries.
        named = ((entry["name"].rstrip("/"), entry) for entry in sorted(found, key=lambda e: e["name"]))
        return {posixpath.basename(path): _details(entry) for path, entry in named if path != self._path}

    def walk(self) -> Iterator[tuple[str, Details]]:
        """One listing of everything would not be in flat memory, and one for each folder would be slow."""

        def branches() -> Iterator[tuple[str, Details]]:
            for name, details in self.entries().items():
                inside = (self / name)._listing() if details.is_folder else {"": details}
                yield from ((f"{name}/{key}".rstrip("/"), each) for key, each in inside.items())

        def below(branch: tuple[str, Details]) -> list[tuple[str, Details]]:
            if not branch[1].is_folder:
                return [branch]
            found = self._ask(self._files.find, (self / branch[0])._path, detail=True)
            paths = (path for path in sorted(found) if not path.endswith("/"))
            return [(path.removeprefix(self._path).lstrip("/"), _details(found[path])) for path in paths]

        for files in in_parallel(below, branches()):
            yield from files

    def open(self) -> IO[bytes]:
        details = self.details()
        if details is None or details.is_folder:
            raise FileNotFoundError(errno.ENOENT, "No such file", self.text)
        return open_ranges(self, details.size, lambda a, b: self._files.cat_file(self._path, start=a, end=b))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """A small file comes in one reply, so it may be replaced meanwhile, as a lease is."""
        if self._files.async_impl and not start and stop is None:
            try:
                return self._ask(self._files.cat_file, self._path)
            except FileNotFoundError:
                raise FileNotFoundError(errno.ENOENT, "No such file", self.text) from None
            except PermissionError:  # A name that is free may be refused too, which `open` tells apart.
                pass
        return super().read(start, stop)

    def write(self, data: bytes | IO[bytes], *, flush: bool = True) -> None:
        def upload(path: str) -> None:
            if isinstance(data, bytes):
                return self._files.pipe_file(path, data)
            size = data.seek(0, os.SEEK_END)
            data.seek(0)
            file = self._files.open(path, "wb", **self._upload_options(size))
            shutil.copyfileobj(data, file, 2**22)
            file.close()

        self._make_folder()
        if self._files.async_impl:  # Object stores, where an upload is atomic.
            return self._ask(upload, self._path)
        temporary = f"{self.parent._path}/{uuid.uuid4().hex}{TEMPORARY}"
        self._ask(upload, temporary)
        self._ask(self._files.mv, temporary, self._path)

    def _upload_options(self, size: int) -> dict[str, Any]:
        return {}

    def create(self, data: bytes) -> None:
        """Only one writer can. The others get FileExistsError."""
        self._make_folder()
        self._ask(self._files.pipe_file, self._path, data, mode="create")

    def share_with(self, target: Place) -> None:
        """The store copies it, so no pixel passes through this machine."""
        if not (isinstance(target, Remote) and target._files == self._files):
            return super().share_with(target)
        target._make_folder()
        self._copy_to(target)

    def _copy_to(self, target: "Remote") -> None:
        self._ask(self._files.cp_file, self._path, target._path)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            if not self.is_folder():
                self._ask(self._files.rm_file, self._path)
            elif self._files.async_impl:
                for_each(lambda key: self._ask(self._files.rm_file, f"{self._path}/{key}"), self._keys())
            else:
                for name in self.names():
                    (self / name).remove()
                self._ask(self._files.rmdir, self._path)

    def _keys(self) -> Iterator[str]:
        return (key for key, _ in self.walk())

    def _make_folder(self) -> None:
        if not self._files.async_impl:  # Object stores have no folders.
            self._ask(self._files.makedirs, self.parent._path, exist_ok=True)


def _details(entry: dict[str, Any]) -> Details:
    revision = next((str(entry[name]) for name in _REVISIONS if entry.get(name)), "")
    # Each store has its own key for the time, and its own type.
    changed = entry.get("LastModified") or entry.get("last_modified") or entry.get("mtime")
    changed = changed.timestamp() if changed and hasattr(changed, "timestamp") else changed
    seconds = changed if isinstance(changed, int | float) else None
    return Details(entry["type"] == "directory", entry.get("size") or 0, revision, seconds)
