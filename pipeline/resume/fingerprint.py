"""Digests of what decides an output's pixels: the input, the settings and the program."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import engine
from engine.noise import NoiseModel
from pipeline.formats.files import is_local, locate
from pipeline.formats.storage import walk
from pipeline.image import Source
from pipeline.job import Job
from pipeline.job_file import ESTIMATES
from pipeline.noise.model_file import load_model

_SCHEDULE = {"output", "overwrite", "tile", "workers", "memory", "scheduler"}
"""The settings that change no pixel. Any other, present or future, counts."""

_REVISIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "modify", "created")
"""What file systems call the mark that changes when a file is written, the surest first."""

_SAMPLES, _SAMPLE_BYTES = 64, 2**16
_GLANCED_FILES = 1000


def fingerprint(source: Source, job: Job) -> dict[str, str]:
    """Equal for two jobs that ask for the same output, wherever their files lie."""
    return {"input": input_digest(source), "settings": _settings_digest(source, job)}


def input_digest(source: Source) -> str:
    """Reading all of a terabyte would take too long, so this rests on each file's size and time of change."""
    return _digest(_facts(source))


def input_glance(source: Source) -> str:
    """A digest that is quick for any input, and the same through any mount of it."""
    return _digest(facts[:-1] for facts in itertools.islice(_facts(source), _GLANCED_FILES))


@cache
def program_digest() -> str:
    """For a cluster to agree on. It is of the code itself, which changes without a new version number."""
    folders = Path(engine.__file__).parent, Path(__file__).parents[1]
    return _digest(file.read_text("utf-8") for folder in folders for file in sorted(folder.rglob("*.py")))


def _settings_digest(source: Source, job: Job) -> str:
    """What was asked for. So neither a new setting nor a retuned preset changes it in a later release."""
    defaults = dict(Job())
    settings = {name: value for name, value in job if name not in _SCHEDULE and value != defaults[name]}
    if job.noise not in ESTIMATES:
        settings["noise"] = [
            (job.noise if isinstance(job.noise, NoiseModel) else load_model(job.noise, image.name)).to_dict()
            for image in source.images
        ]
    return _digest([settings])


def _facts(source: Source) -> Iterator[tuple[Any, ...]]:
    """For each file, what it holds, and last its revision."""
    for path in source.files:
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
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        for offset in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
            file.seek(offset)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(json.dumps(value, sort_keys=True).encode())
    return digest.hexdigest()[:24]
