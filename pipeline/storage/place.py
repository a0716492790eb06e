"""What every kind of storage offers.

"Absent" is an answer, and "unreachable" is the lack of one. No method takes a failure for a no.
"""

import itertools
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import IO, ClassVar, NamedTuple, Self, TypeVar

from pipeline.errors import InputError
from pipeline.storage.retry import retried

TEMPORARY = ".partial"
"""Ends the name of a file while it is written, and so of what a kill leaves behind."""

ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)

_REQUESTS_AT_ONCE = 16

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Details(NamedTuple):
    is_folder: bool
    size: int = 0
    revision: str = ""
    """Changes whenever a file is written."""
    changed: float | None = None
    """When it was last written or copied, in seconds since 1970."""


@dataclass(frozen=True)
class Place(ABC):
    """Where a file or a folder is, or might be. It can be pickled, and used from several threads."""

    text: str

    is_local: ClassVar[bool] = False
    can_list: ClassVar[bool] = True

    def __str__(self) -> str:
        return self.text

    @abstractmethod
    def __truediv__(self, key: str) -> Self:
        """A key may have several parts, or be empty."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @abstractmethod
    def details(self) -> Details | None:
        """None if nothing is there."""

    @abstractmethod
    def open(self) -> IO[bytes]:
        """For reading."""

    def entries(self) -> dict[str, Details]:
        """What a folder holds, in the order of the names. Empty if there is no such folder."""
        raise InputError(f"{self} cannot be listed. Copy it to a disk or an object store.")

    def write(self, data: bytes | IO[bytes], *, flush: bool = True) -> None:
        """The file is whole or absent. With `flush`, that holds through a power cut too."""
        raise NotImplementedError(f"{self} is read-only")

    def remove(self) -> None:
        """A file or a folder, if it is there. Links are not followed."""
        raise NotImplementedError(f"{self} is read-only")

    def share_with(self, target: "Place") -> None:
        """Copy a file that will never change, in the cheapest way that the storage has."""
        with self.open() as file:
            target.write(file, flush=False)

    def absolute(self) -> Self:
        """The same place, from any current folder."""
        return self

    def anchored(self, file: "Place") -> Self:
        """From here on, nothing near this place counts as absent while that file is missing too."""
        return self

    def spellings(self, names: Iterable[str]) -> list[str]:
        """The names, and those in this folder that differ from one only in case, if that is quick to see."""
        return list(names)

    def canonical(self) -> "Place":
        """In the plainest spelling."""
        return self

    def is_within(self, folder: "Place") -> bool:
        """Whether this is `folder` or lies in it."""
        return f"{self}/".startswith(f"{folder.text.rstrip('/')}/")

    def with_ending(self, ending: str) -> Self:
        return self.parent / (self.name + ending)

    def beside(self, name: str) -> Self:
        """The file that this one calls `name`. A name that leads out of the folder is cut to its end."""
        name = name.replace("\\", "/")
        if name.startswith("/") or ":" in name or ".." in name.split("/"):
            name = name.replace(":", "/").rpartition("/")[2]
        return self.parent / name

    def exists(self) -> bool:
        return self.details() is not None

    def is_folder(self) -> bool:
        return bool((details := self.details()) and details.is_folder)

    def is_file(self) -> bool:
        return bool((details := self.details()) and not details.is_folder)

    def names(self) -> list[str]:
        return list(self.entries())

    def walk(self) -> Iterator[tuple[str, Details]]:
        """Each file below a folder, by its key, in a fixed order."""
        for name in self.names():
            if (details := (self / name).details()) is None:
                continue
            if details.is_folder:
                yield from ((f"{name}/{key}", below) for key, below in (self / name).walk())
            else:
                yield name, details

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """A negative start counts from the end. The result is short only where the file is."""
        with self.open() as file:
            file.seek(start if start >= 0 else max(0, file.seek(0, 2) + start))
            return file.read(-1 if stop is None else stop - start)

    def read_if_present(self) -> bytes | None:
        with suppress(*ABSENT):
            return self.read()
        return None

    def await_details(self) -> Details:
        """Of something that has been seen before. So if it is not there, its storage has dropped."""

        def look() -> Details:
            if details := self.details():
                return details
            raise FileNotFoundError(f"{self} was there when the run began, and is gone")

        return retried(self, look, was_there=True)

    def lacks(self, key: str, witness: str, since: float) -> bool:
        """Whether this folder, which has held the file `witness` since that time, surely has no `key`.

        A read of `key` has just found nothing, which is also how a mount or a gateway may fail.
        """
        return (self / witness).exists() and not self.holding([key])

    def holding(self, names: Iterable[str]) -> list[str]:
        """Which of these optional files are in this folder."""

        def is_held(name: str) -> bool:
            try:
                return (self / name).is_file()
            except PermissionError:
                if self.hides_absence:
                    return False
                raise

        names = list(names)
        return list(itertools.compress(names, (map if self.is_local else in_parallel)(is_held, names)))

    @cached_property
    def hides_absence(self) -> bool:
        """Whether it says "forbidden" of what is not there, as a bucket does to those who may not list it."""
        try:
            (self / uuid.uuid4().hex).details()
        except PermissionError:
            return not self.is_local
        return False


def in_parallel(request: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like `map`, but a few at a time, which hides an object store's latency."""
    items = iter(items)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        while batch := list(itertools.islice(items, _REQUESTS_AT_ONCE)):
            yield from pool.map(request, batch)


def for_each(request: Callable[[_Item], object], items: Iterable[_Item]) -> None:
    for _ in in_parallel(request, items):
        pass
