"""Warnings for a job that can run, but will most likely not give what its user wants."""

from collections.abc import Iterator, Sequence

from engine.noise import NoiseModel
from pipeline.job.settings import Job
from pipeline.noise.doubts import doubts
from pipeline.schedule.plan import Plan

_FEW_STEPS = 10
"""Rounding an even area moves it by up to half a step, which below this level is 5% or more."""
_MOST_WASTE = 4


def cautions(plans: Sequence[Plan], noises: Sequence[NoiseModel], job: Job) -> list[str]:
    found = (text for plan, noise in zip(plans, noises, strict=True) for text in _for_image(plan, noise, job))
    return list(dict.fromkeys(found))


def _for_image(plan: Plan, noise: NoiseModel, job: Job) -> Iterator[str]:
    yield from doubts(plan.image, noise)
    faint = (c.sigma > 0 and (c.sigma < 1 or abs(c.level) < _FEW_STEPS) for c in noise.channels)
    if plan.dtype.kind != "f" and any(faint):
        yield (
            f"The signal or the noise spans only a few steps of {plan.dtype}, so rounding the result will "
            "lose faint detail and can shift the brightness. --dtype float32 keeps both."
        )
    if job.memory and plan.across and plan.waste > _MOST_WASTE:
        yield (
            f"Within this --memory, regions are so small that each pixel is denoised about "
            f"{plan.waste:.0f} times. Give more, or --across none, for a faster run."
        )
    yield from plan.image.assumptions
