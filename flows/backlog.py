"""Which of a folder's images are due to be denoised, and where to."""

import os
from collections.abc import Iterator
from typing import Literal, NamedTuple

from flows.scan import Scan, output_stems
from flows.settling import has_settled
from flows.steps import is_done
from pipeline.errors import IncompleteSetError, InputError
from pipeline.job.inputs import open_input
from pipeline.job.settings import Job
from pipeline.resume.fingerprint import fingerprint
from pipeline.resume.stored_report import read_report
from pipeline.resume.workspace import Workspace
from pipeline.storage import Place, parse
from pipeline.storage.credentials import redact


class Due(NamedTuple):
    input: str
    output: str


class Backlog:
    """Each image is examined just before its turn, as the one before it may have taken hours."""

    def __init__(self, scan: Scan, output: str, suffix: str | None, settle_seconds: float, job: Job) -> None:
        self._scan, self._output, self._suffix, self._job = scan, parse(output), suffix, job
        self._settle_seconds = settle_seconds
        self._stems = output_stems(scan.images)
        self._seen: set[Place] = set()

    def __iter__(self) -> Iterator[str]:
        """The images' names, but for the other files of a set that has been examined."""
        return filter(self._is_unseen, self._scan.images)

    def ignored(self) -> list[str]:
        """What is no image, nor a sidecar of one that has been examined."""
        return list(filter(self._is_unseen, self._scan.others))

    def examine(self, name: str) -> Due | Literal["up_to_date", "copying"]:
        """Reads no pixels. Raises InputError for a bad image, or an output that must not be replaced."""
        path = self._scan.folder / name
        try:
            source = open_input(path, self._job)
        except InputError as error:
            # Half a file cannot be opened, and nor can a set whose other files are still to come.
            awaited = path.parent if isinstance(error, IncompleteSetError) else path
            if not has_settled([awaited], self._settle_seconds):
                return "copying"
            source = open_input(path, self._job)
        self._seen.update(source.files)
        suffix = self._suffix or (".ome.zarr" if source.ome else ".zarr")
        output = self._output / f"{self._stems[name]}.denoised{suffix}"
        workspace = Workspace(output, False, fingerprint(source, self._job))
        if is_done(workspace):
            return "up_to_date"
        if not has_settled(source.files, self._settle_seconds):
            return "copying"
        if not self._job.overwrite:
            _check_replaceable(workspace, path)
        return Due(path.text, output.text)

    def _is_unseen(self, name: str) -> bool:
        return self._scan.folder / name not in self._seen


def _check_replaceable(workspace: Workspace, path: Place) -> None:
    state, remedy = workspace.state(), "Move it, or set overwrite."
    if state == "foreign":
        raise InputError(f"{workspace.output} exists, and tiledenoise did not write it. {remedy}")
    if state == "stale" and (report := read_report(workspace.output)):
        is_same_content = report.get("fingerprint", {}).get("input") == workspace.fingerprint["input"]
        if not is_same_content and not _may_be_same(report["input"], path):
            raise InputError(f"{workspace.output} was made from another image, {report['input']}. {remedy}")


def _may_be_same(former: str, path: Place) -> bool:
    """A folder may have been moved or mounted elsewhere since, but then its old path leads nowhere."""
    if not path.is_local or "://" in former:
        return former == redact(path.text)
    if os.path.isabs(former) and os.path.exists(former):
        return os.path.samefile(former, path.text)
    return os.path.basename(former.rstrip("/")) == redact(path.name)
