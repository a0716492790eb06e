"""The flow for a folder or prefix."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote, unquote

from prefect import flow, get_run_logger
from pydantic import Field

from flows.artifacts import publish_summary
from flows.backlog import Backlog
from flows.scan import scan_folder
from flows.steps import run_steps, step
from pipeline.errors import InputError, OutputClaimedError
from pipeline.job.settings import Job, make_job
from pipeline.storage import parse
from pipeline.storage.credentials import plain_errors, redact

_OUTCOMES = ("denoised", "up_to_date", "copying", "claimed")
_NAMED_FAILURES = 20


@flow(name="denoise-folder")
def denoise_folder(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    suffix: Literal[".zarr", ".ome.zarr", ".tif", ".ome.tif"] | None = None,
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
        overwrite: Also replace images at an output's name that were not made from its input.
    """
    settings = dict(locals())
    for own in ("folder", "output", "suffix", "pattern", "settle_seconds"):
        del settings[own]
    job, logger = make_folder_job(**settings), get_run_logger()
    folder, output = absolute(folder), absolute(output or folder)
    scan = step("scan", scan_folder)(folder, output, pattern)
    backlog = Backlog(scan, output, suffix, settle_seconds, job)
    outcomes: dict[str, list[str]] = {outcome: [] for outcome in _OUTCOMES}
    failures = dict(scan.unreadable)
    for name in backlog:
        try:
            with plain_errors(folder, output):
                verdict = backlog.examine(name)
            outcome = (
                verdict
                if isinstance(verdict, str)
                else _denoise_due(_escaped(verdict.input), _escaped(verdict.output), settings)
            )
            outcomes[outcome].append(name)
        except Exception as error:
            failures[name] = str(error) if isinstance(error, InputError) else repr(error)
            logger.error(redact(f"{name} failed: {failures[name]}"))
    outcomes["ignored"] = backlog.ignored()
    logger.info(", ".join(f"{len(names)} {outcome.replace('_', ' ')}" for outcome, names in outcomes.items()))
    publish_summary(outcomes, failures)
    if failures:
        named = [redact(f"{name}: {cause}") for name, cause in failures.items()][:_NAMED_FAILURES]
        rest = ["The summary names the rest."] * (len(failures) > len(named))
        raise RuntimeError("\n".join([f"{len(failures)} failed.", *named, *rest]))
    return outcomes


def make_folder_job(**settings: Any) -> Job:
    job = make_job(**settings)
    if job.output:
        raise InputError("The job file names one output, but a folder has many. Remove that line.")
    return job


def absolute(place: str | Path) -> str:
    """A scheduled run does not start in the folder where it was set up."""
    if not (place := os.fspath(place)):
        raise InputError("No folder was given. Give its path or URL.")
    return parse(place).absolute().text


def _escaped(path: str) -> str:
    """Prefect stores a flow's parameters, and cannot store the bytes of a name that is not UTF-8."""
    return re.sub("[%\udc80-\udcff]", lambda found: quote(found[0], errors="surrogateescape"), path)


@flow(name="denoise-folder-image")
def _denoise_due(input: str, output: str, settings: dict[str, Any]) -> str:
    """The backlog has seen to it that whatever stands at `output` may be replaced."""
    input, output = (unquote(path, errors="surrogateescape") for path in (input, output))
    job = make_job(**settings).model_copy(update={"output": output, "overwrite": True})
    try:
        with plain_errors(input, output):
            return "denoised" if run_steps(input, job, redo=False) else "up_to_date"
    except OutputClaimedError as error:
        get_run_logger().info(redact(str(error)))
        return "claimed"
