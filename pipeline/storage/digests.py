"""Digests that tell whether files have changed."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from typing import Any

from pipeline.storage.durable import walk
from pipeline.storage.files import is_local, locate

_REVISIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "modify", "created")
"""What file systems call the mark that changes when a file is written, the surest first."""

_SAMPLES, _SAMPLE_BYTES = 64, 2**16
_GLANCED_FILES = 1000


def files_digest(paths: Iterable[str]) -> str:
    """Reading all of a terabyte would take too long, so this rests on each file's size and time of change."""
    return digest(_facts(paths))


def files_glance(paths: Iterable[str]) -> str:
    """A digest that is quick for any input, and the same through any mount of it."""
    return digest(facts[:-1] for facts in itertools.islice(_facts(paths), _GLANCED_FILES))


def _facts(paths: Iterable[str]) -> Iterator[tuple[Any, ...]]:
    """For each file, what it holds, and last its revision."""
    for path in paths:
        files, inner = locate(path)
        if files.isdir(inner):
            yield from ((key, details["size"], _revision(details)) for key, details in walk(path))
        elif is_local(path):
            status = os.stat(path)
            yield _sample(path, status.st_size), status.st_size, status.st_mtime_ns
        else:
            details = files.info(inner)
            yield details["size"], _revision(details)


def _revision(details: dict[str, Any]) -> str:
    return next((str(details[name]) for name in _REVISIONS if details.get(name)), "")


def _sample(path: str, size: int) -> str:
    """Raw frames from one camera have one size, and out of an archive they may have one time too."""
    state = hashlib.sha256()
    with open(path, "rb") as file:
        for offset in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
            file.seek(offset)
            state.update(file.read(_SAMPLE_BYTES))
    return state.hexdigest()


def digest(values: Iterable[Any]) -> str:
    state = hashlib.sha256()
    for value in values:
        state.update(json.dumps(value, sort_keys=True).encode())
    return state.hexdigest()[:24]
