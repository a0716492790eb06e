"""The flow for a folder or prefix."""

import os
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from prefect import flow, get_run_logger
from prefect.states import Completed
from pydantic import Field

from flows.artifacts import publish_report, publish_summary
from flows.cancelling import cancellable
from flows.naming import run_name
from flows.overlap import only_run
from flows.progress import RunProgress
from flows.steps import step
from pipeline.batch.backlog import Backlog
from pipeline.batch.results import Result
from pipeline.batch.scan import scan_folder
from pipeline.batch.settings import make_batch_job
from pipeline.batch.work import work_off
from pipeline.errors import InputError
from pipeline.storage import parse
from pipeline.storage.credentials import plain_errors, redact

_OUTCOMES = ("denoised", "up_to_date", "copying", "claimed", "ignored")
_NAMED_FAILURES = 20
_FIRST_REPORTS = 3
_REPORT_SECONDS = 30
"""A report and its preview take longer than a small image, so after the first few only some are shown."""


@flow(name="denoise-folder", flow_run_name=run_name)
@cancellable
def denoise_folder(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    suffix: Literal[".zarr", ".ome.zarr", ".tif", ".ome.tif", ".mrc", ".nii", ".nii.gz", ".fits"]
    | None = None,
    pattern: str = "*",
    settle_seconds: Annotated[float, Field(ge=0)] = 30,
    config: str | Path | None = None,
    method: str | None = None,
    preset: Literal["fast", "default", "best"] | None = None,
    parameters: dict[str, Any] | None = None,
    noise: str | Path | dict[str, Any] | None = None,
    sigma: float | list[float] | None = None,
    strength: float | None = None,
    dtype: str | None = None,
    axes: str | None = None,
    series: int | None = None,
    nodata: float | None = None,
    tile: int | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    overwrite: bool | None = None,
    zarr_format: Literal[2, 3] | None = None,
    repair: str | list[str] | None = None,
    across: str | None = None,
) -> dict[str, list[str]]:
    """Denoise what is new or changed under a folder, and return the names by outcome.

    An image that fails does not stop the others. The run then ends as failed, and names it.
    The settings from `config` on are those of `denoise_image`.

    Args:
        folder: A path, or a prefix such as s3://bucket/incoming. Its subfolders are searched too.
        output: The folder or prefix for the outputs, which repeats the subfolders. By default `folder`.
        suffix: The outputs' format. By default .zarr, or .ome.zarr for OME input.
        pattern: Take only images whose path within the folder matches, such as *.svs.
        settle_seconds: An image counts as being copied until it has not changed for this long.
        overwrite: Also replace results that cannot be made again, and images that tiledenoise did not write.
    """
    settings = dict(locals())
    for own in ("folder", "output", "suffix", "pattern", "settle_seconds"):
        del settings[own]
    job, progress = make_batch_job(**settings), RunProgress(get_run_logger())
    inbox, outbox = parse(absolute(folder)), parse(absolute(output or folder))
    with only_run(inbox.text, outbox.text, pattern, suffix or "") as is_alone, plain_errors(inbox, outbox):
        if not is_alone:
            return cast(
                Any, Completed(name="Skipped", message="An earlier run is still at work on this folder.")
            )
        backlog = Backlog(scan_folder(inbox, outbox, pattern), outbox, job, suffix, settle_seconds)
        results = sorted([*backlog.results, *_work_off(backlog, progress)], key=lambda result: result.name)
    outcomes = {each: [result.name for result in results if result.outcome == each] for each in _OUTCOMES}
    progress.note(", ".join(f"{len(names)} {each.replace('_', ' ')}" for each, names in outcomes.items()))
    publish_summary(results, backlog.announcements())
    if failures := [redact(f"{result.name}: {result.error}") for result in results if result.error]:
        rest = ["The summary names more."] * (len(failures) > _NAMED_FAILURES)
        raise RuntimeError("\n".join([f"{len(failures)} failed.", *failures[:_NAMED_FAILURES], *rest]))
    return outcomes


def _work_off(backlog: Backlog, progress: RunProgress) -> list[Result]:
    inputs = {due.name: due.input for due in backlog.due}
    results, reports, reported = [], 0, 0.0
    with closing(work_off(backlog, progress, step)) as work:
        for result in work:
            results.append(replace(result, report=None))
            if result.kept:
                progress.note(f"{result.name} has changed. The earlier result is now {result.kept}")
            if result.report and (reports < _FIRST_REPORTS or time.monotonic() - reported > _REPORT_SECONDS):
                publish_report(inputs[result.name], backlog.job, result.report, progress)
                reports, reported = reports + 1, time.monotonic()
    return results


def absolute(place: str | Path) -> str:
    """A scheduled run does not start in the folder where it was set up."""
    if not (place := os.fspath(place)):
        raise InputError("No folder was given. Give its path or URL.")
    return parse(place).absolute().text
