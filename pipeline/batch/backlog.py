"""Which images are due to be denoised, and where to."""

import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pipeline.batch.changes import changed_settings
from pipeline.batch.glance import Glance
from pipeline.batch.results import Due, Result, failure
from pipeline.batch.scan import Entry, Scan, identity
from pipeline.batch.settling import Watch
from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats import WRITTEN_SUFFIXES
from pipeline.image import Source
from pipeline.image.planes import megapixels, whole
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.resume.fingerprint import fingerprint
from pipeline.resume.room import free_bytes, in_words
from pipeline.resume.stored_report import read_report
from pipeline.resume.workspace import Workspace
from pipeline.run.inputs import open_input
from pipeline.storage import Place
from pipeline.storage.credentials import plain_errors, redact
from pipeline.storage.place import in_parallel


class Backlog:
    """One look at all the images. It reads no pixels, and writes no output."""

    def __init__(
        self, scan: Scan, output: Place, job: Job, suffix: str | None = None, settle_seconds: float = 0
    ) -> None:
        if suffix is not None and suffix not in WRITTEN_SUFFIXES:
            raise InputError(f"suffix cannot be {suffix!r}: it must be one of {', '.join(WRITTEN_SUFFIXES)}.")
        self.job, self.output = job, output
        self.due: list[Due] = []
        self.results = [Result(name, "failed", error=cause) for name, cause in scan.unreadable.items()]
        """Of all that is not due."""
        self.watches: dict[str, Watch] = {}
        """For each image that is due, by its name."""
        self._suffix, self._settle_seconds = suffix, settle_seconds
        self._seen: set[str] = set()
        self._redone: dict[str, list[Due]] = {}
        self._look(scan)

    def announcements(self) -> Iterator[str]:
        """How much finished work will be redone, and why."""
        for change, dues in self._redone.items():
            amount = f"{len(dues)} ({sum(due.megapixels for due in dues):.4g} MP)"
            yield f"The settings have changed: {change}. Finished images to redo for that: {amount}."

    def announce(self, progress: Progress) -> None:
        for announcement in self.announcements():
            progress.note(announcement)
        # Each image is checked more closely at its turn, but by then others may have filled the disk.
        size = sum(due.bytes for due in self.due)
        if len(self.due) > 1 and self.output.is_local:
            free, _ = free_bytes(self.output.absolute().text)
            if size > free:
                progress.warn(
                    f"The outputs may not fit: before compression they are {in_words(size)}, "
                    f"and {in_words(free)} are free in {self.output}."
                )

    def _look(self, scan: Scan) -> None:
        glance = Glance(self.job, f"{scan.subject} {self.output.absolute()}")
        glanced = (map if self.output.is_local else in_parallel)(
            lambda entry: self._glance(glance, entry), scan.images
        )
        unopened: list[tuple[Entry, Watch]] = []
        for entry, current in zip(scan.images, glanced, strict=True):
            if identity(entry.path) in self._seen:  # It belongs to a set of files that came before.
                continue
            if current:
                self._seen.update(map(identity, current[1]))
                self.results.append(Result(entry.name, "up_to_date", current[0]))
            elif watch := self._examine(entry, may_wait=bool(self._settle_seconds)):
                unopened.append((entry, watch))
        for entry, watch in unopened:
            if identity(entry.path) not in self._seen:
                self._examine(entry, after=watch)
        glance.save()
        self.results += [Result(e.name, "ignored") for e in scan.others if identity(e.path) not in self._seen]

    def _glance(self, glance: Glance, entry: Entry) -> tuple[Place, list[Place]] | None:
        with suppress(Exception):  # Whatever is wrong is met again when the image is opened, and told then.
            for output in {self._output(entry, is_ome) for is_ome in (False, True)}:
                if files := glance.files_if_current(entry.path, output):
                    return output, files
        return None

    def _examine(self, entry: Entry, may_wait: bool = False, after: Watch | None = None) -> Watch | None:
        """Returns a watch if the image cannot be opened, but may yet be."""
        output = None
        try:
            with plain_errors(entry.path, self.output):
                if after and not after.has_settled():
                    self.results.append(Result(entry.name, "copying"))
                    return None
                try:
                    source = open_input(entry.path, self.job)
                except InputError as error:
                    if not may_wait:
                        raise
                    # Half a file cannot be opened, and nor can a set whose other files are still to come.
                    awaited = entry.path.parent if isinstance(error, IncompleteSetError) else entry.path
                    return Watch([awaited], self._settle_seconds)
                self._seen.update(map(identity, source.files))
                self._judge(entry.name, source, output := self._output(entry, source.ome))
        except Exception as error:
            self.results.append(failure(entry.name, error, output))
        return None

    def _judge(self, name: str, source: Source, output: Place) -> None:
        workspace = Workspace(output, False, fingerprint(source, self.job))
        if workspace.is_done():
            self.results.append(Result(name, "up_to_date", output))
            return
        state, remedy = workspace.state(), "Move it, or set overwrite."
        if state == "foreign" and not self.job.overwrite:
            raise InputError(f"{output} exists, and tiledenoise did not write it. {remedy}")
        due = Due(name, source.path, output, workspace.fingerprint, *_sizes(source, self.job))
        if state == "stale" and (report := read_report(output)):
            if report.get("fingerprint", {}).get("input") == workspace.fingerprint["input"]:
                self._redone.setdefault(changed_settings(report, self.job), []).append(due)
            elif not self.job.overwrite and not _may_be_same(report.get("input"), source.path):
                raise InputError(f"{output} was made from another image, {report['input']}. {remedy}")
        self.watches[name] = Watch(source.files, self._settle_seconds)
        self.due.append(due)

    def _output(self, entry: Entry, is_ome: bool) -> Place:
        return self.output / f"{entry.stem}.denoised{self._suffix or ('.ome.zarr' if is_ome else '.zarr')}"


def _sizes(source: Source, job: Job) -> tuple[float, int]:
    images = source.images
    sizes = (int(np.prod(image.shape)) * np.dtype(job.dtype or image.dtype).itemsize for image in images)
    return sum(megapixels(image, whole(image)) for image in images), sum(sizes)


def _may_be_same(former: str | None, path: Place) -> bool:
    """A folder may have been moved or mounted elsewhere since, but then its old path leads nowhere."""
    if former is None:  # Not every format has room for it.
        return True
    if not path.is_local or "://" in former:
        return former == redact(path.text)
    if os.path.isabs(former) and os.path.exists(former):
        return os.path.samefile(former, path.text)
    return os.path.basename(former.rstrip("/")) == redact(path.name)
