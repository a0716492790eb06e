"""The settings of a run over many images."""

from typing import Any

from pipeline.batch.settling import Watch
from pipeline.errors import InputError
from pipeline.job.file import refuse_empty
from pipeline.job.settings import Job, make_job
from pipeline.storage import parse

_SAVING_SECONDS = 1.0
_ATTEMPTS = 5


def make_steady_job(**settings: Any) -> Job:
    """For runs that nobody watches. They act on no job file that is empty, or still being written."""
    if (config := settings.get("config")) is None:
        return make_job(**settings)
    for _ in range(_ATTEMPTS):
        if (watch := Watch([parse(config)], _SAVING_SECONDS)).has_settled():
            refuse_empty(config)
            job = make_job(**settings)
            if not watch.has_changed():
                return job
    raise InputError(
        f"The job file {config} keeps changing, so nothing was done. Run again once it is saved."
    )


def make_batch_job(**settings: Any) -> Job:
    job = make_steady_job(**settings)
    if job.output:
        raise InputError("The job file names one output, but a folder has many. Remove that line.")
    return job
