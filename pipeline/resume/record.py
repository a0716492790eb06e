"""What a work folder's shards were made from, and how far the run has come."""

import json
from typing import Any, Literal

from pydantic import BaseModel

from pipeline.errors import InputError
from pipeline.job.settings import Job
from pipeline.storage import Place

RECORD = "resume.json"
_FORMAT_VERSION = 1

PIXELS_VERSION = 2
"""Raise it with any change to the pixels that a job gives, or to the shapes of its chunks and shards."""


def as_of(job: Job, pixels_version: int) -> Job:
    """The job that gives an earlier version's pixels, so that an output which that began is finished alike.

    The noise model in its record already says that planes and bands stay apart.
    """
    if pixels_version == 1 and job.method == "bm3d":
        return job.model_copy(update={"parameters": job.parameters | {"shrinkage": "plain"}})
    if pixels_version == 1 and job.method == "nlm":
        return job.model_copy(update={"parameters": job.parameters | {"patch_growth": 0}})
    return job


class ResumeRecord(BaseModel):
    format_version: int = _FORMAT_VERSION
    fingerprint: dict[str, str]
    pixels_version: int
    noises: list[dict[str, Any]]
    """A model for each image. It is not measured again, as another CPU might round it differently."""
    staging: str
    """The folder of the staged arrays. It is new for each record, lest a dead run's workers write to it."""
    phase: Literal["denoising", "assembled", "published"] = "denoising"

    def save(self, folder: Place) -> None:
        (folder / RECORD).write(json.dumps(self.model_dump(), indent=2).encode())


def load_record(folder: Place) -> ResumeRecord | None:
    """None if there is none that can be read. Then no shard can be trusted."""
    try:
        stored = json.loads((folder / RECORD).read_if_present() or "")
        if stored["format_version"] <= _FORMAT_VERSION:
            return ResumeRecord.model_validate(stored)
    except (ValueError, KeyError, TypeError):
        return None
    raise InputError(f"{folder} was written by a newer tiledenoise. Upgrade to resume it, or delete it.")
