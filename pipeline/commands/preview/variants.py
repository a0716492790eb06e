"""The jobs that a preview shows side by side: every combination of the values that its flags list."""

import itertools
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from engine.methods import METHODS
from pipeline.errors import InputError
from pipeline.job.settings import Job, make_job

_MOST_ROWS = 24


def make_variants(parameters: Mapping[str, str], **flags: Any) -> list[Job]:
    """`method`, `preset`, `strength` and each parameter may be several values, with commas between them."""
    methods, presets, strengths = (
        _listed(flags.pop(name, None)) for name in ("method", "preset", "strength")
    )
    known = {method: _parameter_names(method) for method in methods}
    jobs = []
    for method in methods:
        # A parameter goes to the methods that have it. If none has, `make_job` says so.
        own = {
            name: _listed(values)
            for name, values in parameters.items()
            if name in known[method] or not any(name in names for names in known.values())
        }
        for preset, strength, *values in itertools.product(presets, strengths, *own.values()):
            chosen = dict(zip(own, values, strict=True))
            jobs.append(make_job(**flags, method=method, preset=preset, strength=strength, parameters=chosen))
            if len(jobs) > _MOST_ROWS:
                raise InputError(f"These values combine to more than {_MOST_ROWS} rows. List fewer.")
    return jobs


def _listed(values: str | None) -> list[str | None]:
    return [None] if values is None else [value.strip() for value in values.split(",")]


def _parameter_names(method: str | None) -> set[str]:
    return {declared.name for declared in fields(METHODS[method])} if method and method in METHODS else set()
