"""A local or mounted file system."""

import os
import shutil
import stat
import time
import uuid
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, Self

from pipeline.storage.place import ABSENT, TEMPORARY, Details, Place
from pipeline.storage.retry import retried


class Disk(Place):
    is_local = True

    def __fspath__(self) -> str:
        return self.text or "."

    def __truediv__(self, key: str) -> Self:
        return type(self)(os.path.join(self.text, key)) if key else self

    @property
    def name(self) -> str:
        return self._split()[1]

    @property
    def parent(self) -> Self:
        return type(self)(self._split()[0])

    def _split(self) -> tuple[str, str]:
        folder, name = os.path.split(self.text.rstrip("/") or self.text)
        return os.path.split(os.path.abspath(self)) if name in ("", ".", "..") else (folder, name)

    def absolute(self) -> Self:
        return type(self)(str(Path(self).absolute()))

    def canonical(self) -> Self:
        return type(self)(str(Path(self)))

    def is_within(self, folder: Place) -> bool:
        """By identity, which links and letter case do not hide."""
        real, other = Path(os.path.realpath(self)), folder.canonical()
        if not (isinstance(other, Disk) and os.path.exists(other)):
            return False
        return any(os.path.exists(step) and step.samefile(other) for step in (real, *real.parents))

    def details(self) -> Details | None:
        try:
            status = retried(self, lambda: os.stat(self))
        except ABSENT:
            # A link that leads nowhere is still in the way, and still stands for data.
            return Details(False) if os.path.islink(self) else None
        # A copy may be given the original's mtime, but ctime cannot be set.
        changed = max(status.st_mtime, status.st_ctime)
        return Details(stat.S_ISDIR(status.st_mode), status.st_size, str(status.st_mtime_ns or ""), changed)

    def names(self) -> list[str]:
        with suppress(*ABSENT):
            return sorted(retried(self, lambda: os.listdir(self)))
        return []

    def entries(self) -> dict[str, Details]:
        return {name: details for name in self.names() if (details := (self / name).details())}

    def open(self) -> IO[bytes]:
        return open(self, "rb")

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        return retried(self, lambda: Place.read(self, start, stop))

    def lacks(self, key: str, witness: str, since: float) -> bool:
        """Both files are sought through one handle, so that a mount cannot come back between the two."""
        if os.stat not in os.supports_dir_fd:
            return super().lacks(key, witness, since)
        folder = os.open(self, os.O_RDONLY)
        try:
            os.stat(witness, dir_fd=folder)
            for step in (path := PurePosixPath(key), *path.parents):
                with suppress(*ABSENT):
                    nearest = os.lstat(step, dir_fd=folder)
                    break
            if stat.S_ISLNK(nearest.st_mode):
                nearest = os.stat(step, dir_fd=folder)
        finally:
            os.close(folder)
        # A folder whose names have changed since then may have held it.
        return step != path and not since < nearest.st_mtime <= time.time()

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
