"""The files in a zip."""

import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any, Self, cast

from pipeline.errors import InputError, UnreachableError
from pipeline.storage.place import Details, Place
from pipeline.storage.retry import retried


class _Zip:
    """Its index, read once. A failed read leaves a file of no use, so the next one opens it again."""

    def __init__(self, file: Place) -> None:
        self.file = file
        self._open: zipfile.ZipFile | None = None
        self.folders: dict[str, dict[str, Details]] = {}
        with self.reading("its index") as archive:
            for member in archive.infolist():
                key, details = member.filename.strip("/"), Details(member.is_dir(), member.file_size)
                while key:
                    key, _, name = key.rpartition("/")
                    self.folders.setdefault(key, {})[name], details = details, Details(True)
            self.members = {member.filename.strip("/"): member for member in archive.infolist()}

    @contextmanager
    def reading(self, what: str) -> Iterator[zipfile.ZipFile]:
        try:
            # Two threads may each open one. Neither closes the other's.
            self._open = archive = self._open or zipfile.ZipFile(self.file.open())
            yield archive
        except OSError:
            self._open = None
            raise
        # The last is for encryption, and for compression methods that Python lacks.
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            if isinstance(error.__context__, UnreachableError):  # zipfile takes that for damage.
                raise error.__context__ from None
            raise InputError(
                f"{self.file}: {what} cannot be unzipped ({error}), so it is not a whole zip file. "
                "Copy it again, or unzip it first."
            ) from error


@dataclass(frozen=True)
class Archive(Place):
    _zip: _Zip = field(compare=False, repr=False)
    _key: str = ""

    @classmethod
    def of(cls, file: Place, key: str = "") -> Self:
        return cls(file.text, _Zip(file)) / key

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive.of, (self._zip.file, self._key)

    def __truediv__(self, key: str) -> Self:
        return replace(self, _key=posixpath.join(self._key, key).rstrip("/"))

    @property
    def name(self) -> str:
        return posixpath.basename(self._key)

    @property
    def parent(self) -> Self:
        return replace(self, _key=posixpath.dirname(self._key))

    def details(self) -> Details | None:
        return self._zip.folders.get(self.parent._key, {}).get(self.name) if self._key else Details(True)

    def entries(self) -> dict[str, Details]:
        return dict(sorted(self._zip.folders.get(self._key, {}).items()))

    def open(self) -> IO[bytes]:
        if not self.is_file():
            raise FileNotFoundError(self._key)
        return cast(IO[bytes], self._member())

    @contextmanager
    def _member(self) -> Iterator[IO[bytes]]:
        with self._zip.reading(self._key) as archive, archive.open(self._zip.members[self._key]) as file:
            yield file

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        return retried(self, lambda: Place.read(self, start, stop), was_there=self.is_file())

    def lacks(self, key: str, witness: str, since: float) -> bool:
        return not (self / key).is_file()
