"""Saying in what a job differs from the one that made an output."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from engine.noise import NoiseModel
from pipeline.job.settings import Job
from pipeline.resume.fingerprint import asked_settings


def changed_settings(report: Mapping[str, Any], job: Job) -> str:
    asked = (
        f"{name} = {'a stored model' if isinstance(value, NoiseModel) else json.dumps(value)}"
        for name, value in asked_settings(job).items()
    )
    # Not every format has room for the whole report, and that does not list every setting.
    changes = _differences(report, job) if "noise" in report else []
    return ", ".join(changes) or f"they are now {', '.join(asked) or 'the defaults'}"


def _differences(report: Mapping[str, Any], job: Job) -> list[str]:
    pairs = {name: (report[name], getattr(job, name)) for name in ("method", "preset", "strength")}
    if (report["method"], report["preset"]) == (job.method, job.preset):
        now = json.loads(json.dumps(asdict(job.denoiser)))
        pairs |= {name: (was, now[name]) for name, was in report["parameters"].items() if name in now}
    pairs["repair"] = sorted(report.get("repairs", ())), list(job.repair)
    pairs["dtype"] = report["dtype"], job.dtype or report["input_dtype"]
    changes = [f"{name} was {was} and is {now}" for name, (was, now) in pairs.items() if was != now]
    # A report holds the noise that was used, and not how it was asked for.
    used = {round(channel.sigma, 6) for channel in NoiseModel.from_dict(report["noise"]).channels}
    if job.sigma and not used <= {round(sigma, 6) for sigma in job.sigma}:
        changes.append(f"sigma is now {','.join(f'{sigma:g}' for sigma in job.sigma)}")
    return changes
