"""Telling files that have arrived from those that are still being copied."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pipeline.storage import Place


class _Stamp(NamedTuple):
    path: Place
    size: int
    changed: float


def has_settled(paths: Sequence[Place], seconds: float) -> bool:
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


def _stamps(paths: Iterable[Place]) -> set[_Stamp]:
    stamps = set()
    for path in paths:
        own = path.details()
        found = [("", own)] if own and (path.is_local or not own.is_folder) else []
        for key, details in (*found, *(path.walk() if own and own.is_folder else ())):
            # Without a time, a file counts as new and is watched.
            stamps.add(_Stamp(path / key, details.size, details.changed or math.inf))
    return stamps
