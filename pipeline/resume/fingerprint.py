"""Digests of what decides an output's pixels: the input and the settings."""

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
    return {"input": files_digest(source.files), "settings": _settings_digest(source, job)}


def _settings_digest(source: Source, job: Job) -> str:
    """What was asked for. So neither a new setting nor a retuned preset changes it in a later release."""
    defaults = dict(Job())
    settings = {name: value for name, value in job if name not in _SCHEDULE and value != defaults[name]}
    if job.noise not in ESTIMATES:
        settings["noise"] = [
            (job.noise if isinstance(job.noise, NoiseModel) else load_model(job.noise, image.name)).to_dict()
            for image in source.images
        ]
    return digest([settings])
