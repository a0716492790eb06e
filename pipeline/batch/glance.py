"""Seeing that an output is up to date without opening its image, which takes ten times as long."""

import json
import os
import time
from bisect import bisect_left
from contextlib import suppress
from functools import cache, partial
from itertools import takewhile

from pipeline.formats import IMAGE_SUFFIX, is_passed_over
from pipeline.job.settings import Job
from pipeline.resume.fingerprint import settings_digest
from pipeline.resume.stored_report import read_report
from pipeline.storage import TEMPORARY, Place, parse
from pipeline.storage.digests import digest, files_digest

_WORTH_KEEPING = 100
"""The digests of fewer images are quickly made again."""
_CLOCK_TICK = 2.0
"""A file may change again within this time, and keep its time of change."""


class Glance:
    """It takes an image to be its file and the others of the same stem. If that is wrong, it sees nothing."""

    def __init__(self, job: Job, subject: str) -> None:
        """A digest reads up to 4 MiB of a file, so those of the last look at `subject` are cached."""
        self._settings = cache(partial(settings_digest, job))
        self._listing = cache(_listing)
        home = parse(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        self._cache = home / f"tiledenoise/looks/{digest([subject])}.json"
        self._known: dict[str, str] = {}
        self._used: dict[str, str] = {}
        with suppress(OSError, ValueError, TypeError):
            self._known = dict(json.loads(self._cache.read()))

    def files_if_current(self, image: Place, output: Place) -> list[Place] | None:
        outputs = self._listing(output.parent)[1]
        if not image.can_list or output.name not in outputs or output.name + TEMPORARY in outputs:
            return None
        if not (report := read_report(output)) or not image.exists():
            return None
        files = [image, *self._namesakes(image)]
        names = tuple(each.get("name", "") for each in report.get("images", [report]))
        now = {"input": self._digest(files), "settings": self._settings(names)}
        return files if report.get("fingerprint") == now else None

    def save(self) -> None:
        if len(self._used) >= _WORTH_KEEPING and self._used != self._known:
            with suppress(OSError):
                self._cache.write(json.dumps(self._used).encode(), flush=False)

    def _namesakes(self, image: Place) -> list[Place]:
        folder, stem = image.parent, f"{os.path.splitext(image.name)[0]}.".lower()
        names = self._listing(folder)[0]
        onward = map(names.__getitem__, range(bisect_left(names, stem, key=str.lower), len(names)))
        return [
            folder / name
            for name in takewhile(lambda name: name.lower().startswith(stem), onward)
            if name != image.name and not IMAGE_SUFFIX.search(name) and not is_passed_over(name)
        ]

    def _digest(self, files: list[Place]) -> str:
        # Only POSIX has a time of change that nobody can set, and a folder's does not cover its files.
        if os.name != "posix" or not all(file.is_local and os.path.isfile(file.text) for file in files):
            return files_digest(files)
        statuses = [os.stat(file.text) for file in files]
        if any(time.time() - status.st_ctime < _CLOCK_TICK for status in statuses):
            return files_digest(files)
        key = digest((s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in statuses)
        self._used[key] = self._known.get(key) or files_digest(files)
        return self._used[key]


def _listing(folder: Place) -> tuple[list[str], set[str]]:
    names = folder.names() if folder.can_list else []
    return sorted(names, key=str.lower), set(names)
