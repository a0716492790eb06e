"""Files by local path or fsspec URL."""

import os
import posixpath
from pathlib import Path
from typing import IO, Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from pipeline.errors import InputError


def is_local(path: str) -> bool:
    return "://" not in path


def locate(path: str) -> tuple[Any, str]:
    """The file system that holds `path`, and the path within it."""
    # fsspec would take "::" in a local name for a chain of protocols.
    if is_local(path):
        return LocalFileSystem(), os.path.abspath(path)
    try:
        system, inner = url_to_fs(path)
    except (ValueError, ImportError) as error:
        protocol = path.partition("://")[0]
        raise InputError(f"{protocol}:// cannot be opened ({error}). Install its fsspec package.") from error
    # Listings and sizes would be remembered for good, and miss what other processes write.
    system.invalidate_cache()
    return system, inner


def open_file(path: str) -> IO[bytes]:
    if is_local(path):
        return open(path, "rb")
    system, inner = locate(path)
    # Enough to join the requests for thin strips. The default fetches tens of megabytes for one tile.
    return system.open(inner, "rb", cache_type="readahead", block_size=2**18)


def is_file(path: str) -> bool:
    system, inner = locate(path)
    return bool(system.isfile(inner))


def read_file(path: str) -> bytes:
    with open_file(path) as file:
        return file.read()


def beside(path: str, name: str) -> str:
    """The file that `path` refers to as `name`. A name that leads out of the folder is cut to its end."""
    name = name.replace("\\", "/")
    if name.startswith("/") or ":" in name or ".." in name.split("/"):
        name = name.replace(":", "/").rpartition("/")[2]
    paths = os.path if is_local(path) else posixpath
    return str(paths.join(paths.dirname(path), name))


def on_disk(path: str) -> str | None:
    return path if is_local(path) else locate(path)[1] if path.startswith(("file://", "local://")) else None


def is_within(path: str, place: str) -> bool:
    """Whether the path is `place` or lies in it, by identity, which links and letter case do not hide."""
    local, local_place = on_disk(path), on_disk(place)
    if local is None or local_place is None:
        (files, inner), (place_files, inner_place) = locate(path), locate(place)
        return type(files) is type(place_files) and f"{inner}/".startswith(f"{inner_place.rstrip('/')}/")
    real = Path(os.path.realpath(local))
    return os.path.exists(local_place) and any(
        os.path.exists(step) and step.samefile(local_place) for step in (real, *real.parents)
    )
