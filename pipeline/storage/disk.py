"""A local or mounted file system."""

import errno
import os
import shutil
import stat
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Self, TypeVar

from pipeline.storage.place import ABSENT, TEMPORARY, Details, Place
from pipeline.storage.retry import retried

_FEW_NAMES = 1000
"""A larger folder is not listed for each of its files."""

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Disk(Place):
    _anchor: str | None = field(default=None, compare=False, repr=False)
    """A file that is there for as long as the mount is."""

    is_local = True

    def __fspath__(self) -> str:
        return self.text or "."

    def __truediv__(self, key: str) -> Self:
        return replace(self, text=os.path.join(self.text, key)) if key else self

    @property
    def name(self) -> str:
        return self._split()[1]

    @property
    def parent(self) -> Self:
        return replace(self, text=self._split()[0])

    def _split(self) -> tuple[str, str]:
        folder, name = os.path.split(self.text.rstrip("/") or self.text)
        return os.path.split(os.path.abspath(self)) if name in ("", ".", "..") else (folder, name)

    def absolute(self) -> Self:
        return replace(self, text=str(Path(self).absolute()))

    def canonical(self) -> Self:
        return type(self)(str(Path(self)))

    def is_within(self, folder: Place) -> bool:
        """By identity, which links and letter case do not hide."""
        real, other = Path(os.path.realpath(self)), folder.canonical()
        if not (isinstance(other, Disk) and os.path.exists(other)):
            return False
        return any(os.path.exists(step) and step.samefile(other) for step in (real, *real.parents))

    def anchored(self, file: Place) -> Self:
        return replace(self, _anchor=os.path.abspath(file.text))

    def _ask(self, request: Callable[[], _Result]) -> _Result:
        """A dropped mount looks like absence. That is believed if it is said twice, with the anchor there."""

        def checked() -> _Result:
            try:
                return request()
            except ABSENT:
                if self._anchor and not os.path.exists(self._anchor):
                    raise OSError(errno.ESTALE, f"{self._anchor} has gone missing") from None
                raise

        with suppress(*ABSENT if self._anchor else ()):
            return retried(self, checked)
        return retried(self, checked)

    def details(self) -> Details | None:
        try:
            status = self._ask(lambda: os.stat(self))
        except ABSENT:
            # A link that leads nowhere is still in the way, and still stands for data.
            return Details(False) if os.path.islink(self) else None
        # A copy may be given the original's mtime, but ctime cannot be set.
        changed = max(status.st_mtime, status.st_ctime)
        return Details(stat.S_ISDIR(status.st_mode), status.st_size, str(status.st_mtime_ns or ""), changed)

    def names(self) -> list[str]:
        def listing() -> list[str]:
            if names := os.listdir(self):
                return sorted(names)
            raise FileNotFoundError  # A mount point without its mount is empty.

        with suppress(*ABSENT):
            return self._ask(listing)
        return []

    def spellings(self, names: Iterable[str]) -> list[str]:
        wanted = list(names)
        with suppress(OSError), os.scandir(self) as entries:
            if len(listed := [entry.name for entry in islice(entries, _FEW_NAMES)]) < _FEW_NAMES:
                lower = {name.lower() for name in wanted}
                wanted += [name for name in listed if name.lower() in lower and name not in wanted]
        return wanted

    def entries(self) -> dict[str, Details]:
        return {name: details for name in self.names() if (details := (self / name).details())}

    def open(self) -> IO[bytes]:
        return self._ask(lambda: open(self, "rb"))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        return retried(self, lambda: Place.read(self, start, stop))

    def lacks(self, key: str, witness: str, since: float) -> bool:
        if not super().lacks(key, witness, since):
            return False
        nearest = next(
            step for step in (self / str(up) for up in PurePosixPath(key).parents) if step.exists()
        )
        # A folder whose names have changed since then may have held it, and so may a link to nowhere.
        return nearest.is_folder() and not since < os.stat(nearest).st_mtime <= time.time()

    def write(self, data: bytes | IO[bytes], *, flush: bool = True) -> None:
        temporary = self.with_ending(f".{uuid.uuid4().hex}{TEMPORARY}")
        os.makedirs(self.parent, exist_ok=True)
        try:
            with open(temporary, "wb") as file:
                if isinstance(data, bytes):
                    file.write(data)
                else:
                    shutil.copyfileobj(data, file, 2**22)
                if flush:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(temporary, self)
        except BaseException:
            temporary.remove()
            raise
        if flush:
            self.parent.flush()

    def share_with(self, target: Place) -> None:
        if isinstance(target, Disk):
            os.makedirs(target.parent, exist_ok=True)
            with suppress(OSError):  # Not every file system has hard links.
                return os.link(self, target)
        super().share_with(target)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            (shutil.rmtree if os.path.isdir(self) and not os.path.islink(self) else os.unlink)(self.text)

    def flush(self) -> None:
        """Put a file, or a folder's list of names, on the disk."""
        is_folder = os.path.isdir(self)
        # Windows and some network file systems cannot flush a folder.
        with suppress(*[OSError] * is_folder):
            descriptor = os.open(self, os.O_RDONLY if is_folder else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def flush_all(self) -> None:
        for name in self.names():
            (self / name).flush_all()
        self.flush()
