"""Digests of what decides an output's pixels: the input and the settings."""

from collections.abc import Iterable
from typing import Any

from engine.noise import NoiseModel
from pipeline.image import Source
from pipeline.job.file import ESTIMATES
from pipeline.job.settings import Job
from pipeline.noise.model_file import load_model
from pipeline.storage.digests import digest, files_digest

_SCHEDULE = {"output", "overwrite", "tile", "workers", "memory", "scheduler"}
"""The settings that change no pixel. Any other, present or future, counts."""


def fingerprint(source: Source, job: Job) -> dict[str, str]:
    """Equal for two jobs that ask for the same output, wherever their files lie."""
    names = [image.name for image in source.images]
    return {"input": files_digest(source.files), "settings": settings_digest(job, names)}


def asked_settings(job: Job) -> dict[str, Any]:
    """Without the defaults. So neither a new setting nor a retuned preset changes it in a later release."""
    defaults = dict(Job())
    return {name: value for name, value in job if name not in _SCHEDULE and value != defaults[name]}


def settings_digest(job: Job, image_names: Iterable[str]) -> str:
    settings = asked_settings(job)
    if job.noise not in ESTIMATES:
        settings["noise"] = [
            (job.noise if isinstance(job.noise, NoiseModel) else load_model(job.noise, name)).to_dict()
            for name in image_names
        ]
    return digest([settings])
