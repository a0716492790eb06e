"""Warnings for a job that can run, but will most likely not give what its user wants."""

from collections.abc import Iterator, Sequence

from engine.noise import NoiseModel
from pipeline.job.settings import Job
from pipeline.schedule.plan import Plan

_FEW_STEPS = 10
"""Rounding an even area moves it by up to half a step, which below this level is 5% or more."""

_FEW_BANDS = 16


def cautions(plans: Sequence[Plan], noises: Sequence[NoiseModel], job: Job) -> list[str]:
    found = (text for plan, noise in zip(plans, noises, strict=True) for text in _for_image(plan, noise, job))
    return list(dict.fromkeys(found))


def _for_image(plan: Plan, noise: NoiseModel, job: Job) -> Iterator[str]:
    faint = (c.sigma > 0 and (c.sigma < 1 or abs(c.level) < _FEW_STEPS) for c in noise.channels)
    if plan.dtype.kind != "f" and any(faint):
        yield (
            f"The signal or the noise spans only a few steps of {plan.dtype}, so rounding the result will "
            "lose faint detail and can shift the brightness. --dtype float32 keeps both."
        )
    *others, last = plan.image.shape[-3:]
    is_thin = len(others) == 2 and last <= _FEW_BANDS and min(others) > 4 * _FEW_BANDS
    if is_thin and job.axes is None and plan.image.axes.endswith("X"):
        yield (
            f"The last axis is taken as X, so each plane is only {last} pixels wide. "
            f"If it holds channels, say so with --axes {plan.image.axes[:-3].replace('C', 'A')}YXC."
        )
