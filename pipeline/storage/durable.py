"""Files that are whole or absent, whenever the process or the machine dies: on a disk, or at a URL."""

import itertools
import os
import posixpath
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from pipeline.storage.files import is_local, locate

TEMPORARY = ".partial"
"""Ends the name of a file while it is written, and so of what a kill leaves behind."""

_REQUESTS_AT_ONCE = 16

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def write_whole(path: str, data: bytes) -> None:
    """The data is on disk before it has its name."""
    suffix = f".{uuid.uuid4().hex}{TEMPORARY}"
    if not is_local(path):
        files, inner = locate(path)
        if files.async_impl:  # Object stores, where an upload is atomic.
            files.pipe_file(inner, data)
        else:
            files.makedirs(posixpath.dirname(inner), exist_ok=True)
            files.pipe_file(inner + suffix, data)
            files.mv(inner + suffix, inner)
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        with open(path + suffix, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(path + suffix, path)
    except BaseException:
        remove(path + suffix)
        raise
    sync(os.path.dirname(path))


def read_if_present(path: str) -> bytes | None:
    files, inner = locate(path)
    try:
        return files.cat_file(inner)
    except (FileNotFoundError, NotADirectoryError):
        return None


def sync(path: str) -> None:
    """Flush a local file, or a folder's list of names, to the disk."""
    is_folder = os.path.isdir(path)
    # Windows and some network file systems cannot flush a folder.
    with suppress(*[OSError] * is_folder):
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_tree(path: str) -> None:
    for folder, _, names in os.walk(path, topdown=False):
        for name in names:
            sync(os.path.join(folder, name))
        sync(folder)
    sync(path)


def exists(path: str) -> bool:
    return os.path.lexists(path) if is_local(path) else _kind(path) is not None


def is_folder(path: str) -> bool:
    return os.path.isdir(path) if is_local(path) else _kind(path) == "directory"


def names_in(folder: str) -> list[str]:
    """Empty if there is no such folder."""
    files, inner = locate(folder)
    try:
        if is_local(folder):
            return sorted(os.listdir(folder))
        return sorted(posixpath.basename(entry["name"].rstrip("/")) for entry in _entries(files, inner))
    except (FileNotFoundError, NotADirectoryError):
        return []


def walk(folder: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each file below a folder, in a fixed order: its path from there, and its details as fsspec has them."""
    if is_local(folder):
        for name in names_in(folder):
            if os.path.isdir(path := os.path.join(folder, name)):
                yield from ((f"{name}/{key}", details) for key, details in walk(path))
                continue
            with suppress(FileNotFoundError):
                status = os.stat(path)
                yield name, {"size": status.st_size, "mtime": status.st_mtime_ns}
        return
    files, root = locate(folder)

    def below(entry: dict[str, Any]) -> list[dict[str, Any]]:
        return _entries(files, entry["name"]) if entry["type"] == "directory" else [entry]

    def all_below(entry: dict[str, Any]) -> dict[str, Any]:
        is_file = entry["type"] != "directory"
        return {entry["name"]: entry} if is_file else files.find(entry["name"], detail=True)

    # One listing of everything would not be in flat memory, and one for each folder would be slow.
    branches = (branch for entry in _entries(files, root) for branch in below(entry))
    for found in in_parallel(all_below, branches):
        for name in sorted(found):
            if not name.endswith("/"):
                yield name.removeprefix(root.rstrip("/")).lstrip("/"), found[name]


def remove(path: str) -> None:
    """A file or a folder, if it is there. Names are never taken for patterns, nor links followed."""
    files, inner = locate(path)
    with suppress(FileNotFoundError):
        if is_local(path):
            (shutil.rmtree if os.path.isdir(path) and not os.path.islink(path) else os.unlink)(path)
        elif not is_folder(path):
            files.rm_file(inner)
        elif not files.async_impl:
            files.rm(inner, recursive=True)
        else:
            for_each(files.rm_file, (f"{inner}/{key}" for key, _ in walk(path)))


def in_parallel(request: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like `map`, but a few at a time, which hides an object store's latency."""
    items = iter(items)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        while batch := list(itertools.islice(items, _REQUESTS_AT_ONCE)):
            yield from pool.map(request, batch)


def for_each(request: Callable[[_Item], object], items: Iterable[_Item]) -> None:
    for _ in in_parallel(request, items):
        pass


def _kind(url: str) -> str | None:
    """fsspec's own `exists` and `isdir` would take a failed request for a no."""
    files, inner = locate(url)
    try:
        return files.info(inner)["type"]
    except FileNotFoundError:
        return None


def _entries(files: Any, folder: str) -> list[dict[str, Any]]:
    try:
        entries = files.ls(folder, detail=True)
    except FileNotFoundError:
        return []
    inside = (entry for entry in entries if entry["name"].rstrip("/") != folder.rstrip("/"))
    return sorted(inside, key=lambda entry: entry["name"])
