"""A job from file to file, as separate steps: open, plan, find the noise, denoise, finish."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

from engine.jit import on_compile
from engine.noise import NoiseModel
from pipeline.formats import check_output, default_output, open_source, write_output
from pipeline.image import Image, Source
from pipeline.job import Job
from pipeline.noise import find_noise
from pipeline.plan import Plan, make_plan
from pipeline.planes import channel_count, megapixels
from pipeline.progress import Progress
from pipeline.regions import denoise_regions
from pipeline.report import describe_job, with_timing
from pipeline.staging import create_staged
from pipeline.treatment import Treatment
from pipeline.workspace import Workspace, make_workspace

COMPILING = "Compiling the kernels for this CPU. Later runs start at once."


def run_job(path: str, job: Job, progress: Progress) -> dict[str, Any]:
    """Every check comes before the first pixel is denoised. Returns the report."""
    started = time.perf_counter()
    source = open_input(path, job)
    plans = [make_plan(image, job) for image in source.images]
    workspace, warnings = prepare_output(source, job, plans)
    with workspace.claim(), on_compile(lambda: progress.note(COMPILING)):
        for warning in warnings:
            progress.warn(warning)
        noises = [measure_noise(image, job) for image in source.images]
        description = describe_job(source, job, plans, noises, str(workspace.output), warnings)
        for plan, noise in zip(plans[:3], noises, strict=False):
            progress.note(_summary(plan, noise, job))
        with progress.counting(description["megapixels"]) as advance:
            for index, (plan, noise) in enumerate(zip(plans, noises, strict=True)):
                denoise_image(
                    plan, Treatment(plan.image, noise, job.strength), workspace.staged(index), advance
                )
        progress.note(f"Writing {workspace.output}")
        finish(source, workspace, with_timing(description, time.perf_counter() - started))
    return with_timing(description, time.perf_counter() - started)


def open_input(path: str, job: Job) -> Source:
    return open_source(path, series=job.series, axes=job.axes, nodata=job.nodata)


def prepare_output(source: Source, job: Job, plans: Sequence[Plan]) -> tuple[Workspace, list[str]]:
    """Check that the output can be written, and name what it cannot keep. Nothing is written yet."""
    workspace = make_workspace(job.output or default_output(source), job.overwrite)
    warnings = check_output(source, str(workspace.output), plans[0].dtype if job.dtype else None)
    workspace.check(source)
    return workspace, warnings


def measure_noise(image: Image, job: Job) -> NoiseModel:
    return find_noise(image, sigma=job.sigma, noise=job.noise)


def denoise_image(plan: Plan, treatment: Treatment, staged: str, advance: Callable[[float], object]) -> None:
    with closing(denoise_regions(plan, treatment, create_staged(staged, plan))) as regions:
        for box in regions:
            advance(megapixels(plan.image, box))


def finish(source: Source, workspace: Workspace, report: dict[str, Any]) -> None:
    staged = [workspace.staged(index) for index in range(len(source.images))]
    write_output(source, staged, str(workspace.output), workspace.assembled, report)
    workspace.publish()


def _summary(plan: Plan, noise: NoiseModel, job: Job) -> str:
    image = plan.image
    lines = [f"{image.name} {' × '.join(map(str, image.shape))} ({image.axes}) {image.dtype}".lstrip()]
    noiseless = Treatment(image, noise, job.strength).noiseless_channels
    if len(noiseless) == channel_count(image):
        return f"{lines[0]}\nThere is no noise to remove, so the image passes through unchanged."
    described = noise.describe().splitlines()
    lines += [f"Noise: {described[0]}", *described[1:6], *["..."] * (len(described) > 6)]
    if noiseless:
        lines.append(f"Channels with no noise pass through unchanged: {', '.join(map(str, noiseless))}")
    return "\n".join(lines)
