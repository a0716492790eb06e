"""The facts of a job as JSON values: what `info` prints, and what a run reports and stores in its output."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from engine.across import Across
from engine.noise import NoiseModel
from pipeline.image import Image, Source
from pipeline.image.planes import channel_count, megapixels, whole
from pipeline.job.settings import Job
from pipeline.job.versions import RELEASE, REPORT_VERSION
from pipeline.run.cautions import cautions
from pipeline.schedule.plan import Plan
from pipeline.schedule.treatment import Treatment
from pipeline.storage import Place
from pipeline.storage.credentials import redact


class Reused(NamedTuple):
    """What earlier runs had done."""

    tiles: int
    megapixels: float


def describe_job(
    source: Source,
    job: Job,
    plans: Sequence[Plan],
    noises: Sequence[NoiseModel],
    output: Place,
    warnings: Sequence[str],
) -> dict[str, Any]:
    """The first image is described at the top level. If there are more, "images" lists them all."""
    images = [_describe_image(*each, job) for each in zip(source.images, plans, noises, strict=True)]
    return {
        "format_version": REPORT_VERSION,
        "version": RELEASE,
        "input": redact(source.path.text),
        "output": redact(output.text),
        "method": job.method,
        "preset": job.preset,
        "parameters": asdict(job.denoiser),
        "strength": job.strength,
        "repairs": dict.fromkeys(job.repair),
        **images[0],
        **({"images": images} if len(images) > 1 else {}),
        "passed_through": all(image["passed_through"] for image in images),
        "megapixels": sum(megapixels(plan.image, whole(plan.image)) for plan in plans),
        "tiles_total": sum(plan.tile_count for plan in plans),
        "projected_memory_bytes": max(plan.memory for plan in plans),
        "warnings": [*warnings, *cautions(plans, noises, job)],
    }


def with_timing(description: dict[str, Any], seconds: float, reused: Reused) -> dict[str, Any]:
    """The report of a run that denoised the rest in this time."""
    rate = max(description["megapixels"] - reused.megapixels, 0) / seconds
    return description | {
        "tiles_reused": reused.tiles,
        "seconds": round(seconds, 3),
        "megapixels_per_second": float(f"{rate:.4g}"),
    }


def _describe_image(stored: Image, plan: Plan, noise: NoiseModel, job: Job) -> dict[str, Any]:
    treatment = Treatment(plan.image, noise, job.strength)
    noiseless = treatment.noiseless_channels
    return {
        "name": plan.image.name,
        "shape": list(plan.image.shape),
        "axes": plan.image.axes,
        "input_dtype": stored.dtype.name,
        "dtype": plan.dtype.name,
        "noise": replace(noise, across=Across()).to_dict(),
        "across": {"axes": noise.across.axes, "reason": noise.across.reason},
        "noiseless_channels": noiseless,
        "passed_through": len(noiseless) == channel_count(plan.image) and not job.repair,
        "plan": {
            "tile": plan.tile,
            "halo": plan.reach.rows,
            "depth_halo": plan.reach.planes,
            "region": list(map(min, plan.region, plan.image.shape)),
            "regions": plan.region_count,
            "regions_in_flight": plan.regions_in_flight,
            "workers": plan.workers,
        },
    }
