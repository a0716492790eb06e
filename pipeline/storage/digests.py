"""Digests that tell whether files have changed."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from pipeline.storage.place import Place
from pipeline.storage.retry import retried

_SAMPLES, _SAMPLE_BYTES = 64, 2**16
_GLANCED_FILES = 1000


def files_digest(files: Iterable[Place]) -> str:
    """Reading all of a terabyte would take too long, so this rests on each file's size and time of change."""
    return digest(_facts(files))


def files_glance(files: Iterable[Place]) -> str:
    """A digest that is quick for any input, and the same through any mount of it."""
    return digest(facts[:-1] for facts in itertools.islice(_facts(files), _GLANCED_FILES))


def digest(values: Iterable[Any]) -> str:
    state = hashlib.sha256()
    for value in values:
        state.update(json.dumps(value, sort_keys=True).encode())
    return state.hexdigest()[:24]


def _facts(files: Iterable[Place]) -> Iterator[tuple[Any, ...]]:
    """For each file, what it holds, and last its revision. Outputs store the digest, so none may change."""
    for file in files:
        details = file.await_details()
        if details.is_folder:
            yield from ((key, each.size, each.revision) for key, each in file.walk())
        elif file.is_local:
            sample = retried(file, partial(_sample, file, details.size), was_there=True)
            yield sample, details.size, int(details.revision or 0)
        else:
            yield details.size, details.revision


def _sample(file: Place, size: int) -> str:
    """Raw frames from one camera have one size, and out of an archive they may have one time too."""
    state = hashlib.sha256()
    with file.open() as opened:
        for offset in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
            opened.seek(offset)
            state.update(opened.read(_SAMPLE_BYTES))
    return state.hexdigest()
