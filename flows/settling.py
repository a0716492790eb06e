"""Telling files that have arrived from those that are still being copied."""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pipeline.storage.files import is_local, locate


class _Stamp(NamedTuple):
    path: str
    size: int
    changed: float


def has_settled(paths: Sequence[str], seconds: float) -> bool:
    """Whether these files and folders go `seconds` without a change. Younger ones are watched for the rest.

    The wait is never longer than `seconds`, however far ahead the storage's clock runs.
    """
    if not seconds:
        return True
    before = _stamps(paths)
    age = time.time() - max((stamp.changed for stamp in before), default=0)
    end = time.monotonic() + seconds - max(age, 0)
    pause = 0.5
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(pause, left))
        if _stamps(paths) != before:
            return False
        pause *= 2  # A live copy shows at once, and listing a large store is slow.
    return True


def _stamps(paths: Iterable[str]) -> set[_Stamp]:
    return {stamp for path in paths for stamp in (_local if is_local(path) else _remote)(path)}


def _local(path: str) -> Iterator[_Stamp]:
    inner = (
        os.path.join(parent, name) for parent, folders, files in os.walk(path) for name in folders + files
    )
    for each in (path, *inner):
        with suppress(FileNotFoundError):  # A copy's temporary file has just been renamed.
            status = os.stat(each)
            # A copy may be given the original's mtime, but ctime cannot be set.
            yield _Stamp(each, status.st_size, max(status.st_mtime, status.st_ctime))


def _remote(path: str) -> Iterator[_Stamp]:
    system, inner = locate(path)
    system.invalidate_cache()
    for name, info in system.find(inner, detail=True).items():
        # Each store has its own key for the time. Without one, the file counts as new and is watched.
        changed = info.get("LastModified") or info.get("last_modified") or info.get("mtime")
        if hasattr(changed, "timestamp"):
            changed = changed.timestamp()
        yield _Stamp(name, info["size"], changed if isinstance(changed, int | float) else float("inf"))
