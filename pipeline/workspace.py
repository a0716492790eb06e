"""The work folder beside an output. Nothing stands under the output's own name until it is whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import locket

from pipeline.errors import InputError
from pipeline.formats import is_image
from pipeline.image import Source

_LOCK = "tiledenoise.lock"
"""Held while a run lives. It also marks the folder as ours to delete."""


@dataclass(frozen=True)
class Workspace:
    output: Path
    overwrite: bool

    @property
    def folder(self) -> Path:
        return self.output.with_name(self.output.name + ".partial")

    def staged(self, index: int) -> str:
        """Where the source's image of this index is denoised to."""
        return str(self.folder / f"image-{index}")

    @property
    def assembled(self) -> str:
        """Where the output is put together."""
        return str(self.folder / "assembled")

    def check(self, source: Source) -> None:
        """Raise InputError if writing the output would cost the user anything."""
        for file in source.files:
            if "://" not in file and (_overlap(self.output, Path(file)) or _within(Path(file), self.folder)):
                raise InputError(
                    f"Writing {self.output} would change the input {file}. Choose another output with -o."
                )
        self._check_existing()
        if self.folder.exists() and not (self.folder / _LOCK).exists() and not _is_empty(self.folder):
            raise InputError(
                f"{self.folder} is in the way of the work folder. Move it, or choose another output."
            )

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold an empty work folder, and remove it afterwards. The lock dies with its process."""
        lock = locket.lock_file(self.folder / _LOCK, timeout=0)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except locket.LockError:
            raise InputError(
                f"Another run is writing {self.output}. Wait, or choose another output."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write in {self.output.parent}: {error.strerror}. Choose another output with -o."
            ) from None
        try:
            self._clear()
            yield
        finally:
            self._clear()
            lock.release()
            shutil.rmtree(self.folder, ignore_errors=True)

    def publish(self) -> None:
        """Give the assembled output its name. An old one is kept until that has worked."""
        self._check_existing()
        if not os.path.lexists(self.output) or (self.output.is_file() and os.path.isfile(self.assembled)):
            os.replace(self.assembled, self.output)
            return
        old = self.folder / "replaced"
        try:
            os.rename(self.output, old)
            os.rename(self.assembled, self.output)
        finally:
            if not os.path.lexists(self.output):
                os.rename(old, self.output)

    def _check_existing(self) -> None:
        if not os.path.lexists(self.output):
            return
        if not self.overwrite:
            raise InputError(
                f"{self.output} exists. Give --overwrite to replace it, or another output with -o."
            )
        if not _is_empty(self.output) and not is_image(str(self.output)):
            raise InputError(
                f"{self.output} is not an image, so --overwrite leaves it. Choose another output."
            )

    def _clear(self) -> None:
        for entry in self.folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.name != _LOCK:
                entry.unlink()


def make_workspace(output: str, overwrite: bool) -> Workspace:
    if "://" in output:
        raise InputError("The output must be a local path. Give one with -o.")
    return Workspace(Path(output).expanduser(), overwrite)


def _overlap(one: Path, other: Path) -> bool:
    return _within(one, other) or _within(other, one)


def _within(path: Path, place: Path) -> bool:
    """Whether the path is `place` or lies in it, by identity, which links and letter case do not hide."""
    path = Path(os.path.realpath(path))
    return os.path.exists(place) and any(
        os.path.exists(step) and step.samefile(place) for step in (path, *path.parents)
    )


def _is_empty(path: Path) -> bool:
    """An empty file or folder holds nothing to lose."""
    return not any(path.iterdir()) if path.is_dir() else path.is_file() and not path.stat().st_size
