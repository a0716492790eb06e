"""A job from file to file, as separate steps: prepare, find the noise, denoise, finish.

The last three run within `run.workspace.claim()`. Each can be repeated, and then resumes.
"""

import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from engine.jit import on_compile
from engine.noise import NoiseModel
from pipeline.cluster import Task, denoise_on_cluster, find_cluster
from pipeline.cluster.assembly import assembly_tasks
from pipeline.cluster.orders import Orders
from pipeline.errors import InputError
from pipeline.formats import Target, check_output, default_output, write_output
from pipeline.image import Source
from pipeline.image.planes import channel_count, megapixels, whole
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.repair import count_changes
from pipeline.resume.fingerprint import fingerprint
from pipeline.resume.record import as_of
from pipeline.resume.room import check_room
from pipeline.resume.workspace import OutputState, Workspace
from pipeline.run.cautions import cautions
from pipeline.run.inputs import measure_noise, open_and_guess, open_input, plan_for
from pipeline.run.report import Reused, describe_job, with_timing
from pipeline.schedule.machine import release_free_memory
from pipeline.schedule.plan import Plan, make_plan
from pipeline.schedule.regions import denoise_regions
from pipeline.schedule.staging import Staged
from pipeline.schedule.treatment import Treatment
from pipeline.storage import Place, parse
from pipeline.storage.credentials import plain_errors, redact
from pipeline.storage.digests import files_digest

COMPILING = "Compiling the kernels for this CPU and these settings. They are kept for later runs."

_Rest = ParamSpec("_Rest")
_Result = TypeVar("_Result")
_Work = Sequence[tuple[Staged, NDArray[np.bool_], NoiseModel]]
"""For each image: its staged array, which shards are done, and its noise."""


@dataclass(frozen=True)
class Run:
    """A job that has passed its checks."""

    source: Source
    job: Job
    plans: list[Plan]
    workspace: Workspace
    target: Target
    warnings: list[str]
    """What the output's format cannot keep."""
    started: float


def _step(function: Callable[Concatenate[Run, _Rest], _Result]) -> Callable[Concatenate[Run, _Rest], _Result]:
    """Whoever calls a step may log its errors."""

    @wraps(function)
    def guarded(run: Run, /, *arguments: _Rest.args, **keywords: _Rest.kwargs) -> _Result:
        with plain_errors(run.source.path, run.workspace.output, run.job.scheduler):
            return function(run, *arguments, **keywords)

    return guarded


def run_job(path: str, job: Job, progress: Progress) -> dict[str, Any]:
    """Every check comes before the first pixel is denoised. Returns the report."""
    with sigterm_interrupts():
        run = prepare_run(path, job)
        with run.workspace.claim() as report, on_compile(lambda: progress.note(COMPILING)):
            if report:
                reused = Reused(report["tiles_total"], report["megapixels"])
                return with_timing(report, time.perf_counter() - run.started, reused)
            for warning in run.warnings:
                progress.warn(warning)
            noises = find_noises(run)
            for plan, noise in zip(run.plans[:3], noises, strict=False):
                progress.note(_summary(plan, noise, job))
            for caution in cautions_for(run, noises):
                progress.warn(caution)
            reused = denoise_images(run, noises, progress)
            progress.note(f"Writing {redact(run.workspace.output.text)}")
            return finish(run, noises, reused, progress)


def output_state(path: str, job: Job) -> OutputState:
    """Reads no pixels. Under a claim, `run.workspace.state()` gives an answer that stays true."""
    with plain_errors(path, job.output):
        return workspace_for(open_input(path, job), job).state()


def workspace_for(source: Source, job: Job) -> Workspace:
    return Workspace(_output(source, job), job.overwrite, fingerprint(source, job))


def target_for(source: Source, job: Job, plan: Plan) -> Target:
    return Target(_output(source, job), plan.dtype if job.dtype else None, job.zarr_format, plan.workers)


def prepare_run(path: str, job: Job) -> Run:
    """Open the input, plan, and check that the output can be written. Nothing is written yet."""
    started = time.perf_counter()
    source = open_and_guess(path, job)
    plans = [plan_for(image, job) for image in source.images]
    with plain_errors(path, job.output):
        workspace, target = workspace_for(source, job), target_for(source, job, plans[0])
        warnings = check_output(source, target)
        warnings += workspace.check(source)
    return Run(source, job, plans, workspace, target, list(map(redact, warnings)), started)


@_step
def find_noises(run: Run) -> list[NoiseModel]:
    return run.workspace.settle_noises(
        lambda: [measure_noise(plan.image, run.job, plan.noise_threads) for plan in run.plans]
    )


@_step
def denoise_images(run: Run, noises: Sequence[NoiseModel], progress: Progress) -> Reused:
    """Denoise all that no earlier run has, and return how much that one had."""
    run = _settled(run, noises)
    arrays = [Staged(run.workspace.staged(index), plan) for index, plan in enumerate(run.plans)]
    surveys = [staged.survey() for staged in arrays]
    tiles, pixels = zip(*map(Staged.reused, arrays, surveys), strict=True)
    reused = Reused(sum(tiles), sum(pixels))
    total = sum(megapixels(image, whole(image)) for image in run.source.images)
    if reused.megapixels:
        progress.note(
            f"Resuming: an earlier run did {reused.megapixels / total:.0%}. Progress counts the rest."
        )
    work = list(zip(arrays, surveys, noises, strict=True))
    for warning in check_room(work, run.job, run.workspace.output):
        progress.warn(warning)
        run.warnings.append(redact(warning))
    with (
        find_cluster(run.job.scheduler) as client,
        progress.counting(max(total - reused.megapixels, 0)) as advance,
    ):
        regions = (
            denoise_on_cluster(client, _tasks(run, work), progress.note) if client else _locally(run, work)
        )
        with closing(regions):
            for amount in regions:
                advance(amount)
    return reused


@_step
def finish(
    run: Run, noises: Sequence[NoiseModel], reused: Reused, progress: Progress | None = None
) -> dict[str, Any]:
    """Assemble the output and give it its name. Returns the report."""
    run = _settled(run, noises)
    source, workspace = run.source, run.workspace
    staged = [workspace.staged(index) for index in range(len(run.plans))]
    description = describe_job(source, run.job, run.plans, noises, workspace.output, run.warnings)
    description["fingerprint"] = workspace.fingerprint
    images = [plan.image for plan in run.plans]
    description["repairs"] = count_changes(images, run.job.repair, run.plans[0].workers)
    # A gap that was filled is no longer masked.
    masks = zip(source.images, images, strict=True)
    source = replace(source, images=tuple(replace(image, valid=planned.valid) for image, planned in masks))

    def report() -> dict[str, Any]:
        return with_timing(description, time.perf_counter() - run.started, reused)

    def assemble(destination: Place) -> None:
        # A missing shard would read as the fill value.
        if not all(Staged(path, plan).survey().all() for path, plan in zip(staged, run.plans, strict=True)):
            raise OSError(f"Denoised shards are missing from {workspace.folder}. Run again to redo them.")
        release_free_memory()
        note = (progress or Progress()).note
        with assembly_tasks(run.plans, staged[0].parent, run.job.scheduler, note) as tasks:
            write_output(source, staged, replace(run.target, tasks=tasks), destination, report())
        if files_digest(source.files) != workspace.fingerprint["input"]:
            raise InputError(
                f"{source.path} changed during the run. Once it is complete, run again with --overwrite."
            )

    workspace.publish(assemble)
    return report()


def cautions_for(run: Run, noises: Sequence[NoiseModel]) -> list[str]:
    return cautions(_settled(run, noises).plans, noises, run.job)


def _settled(run: Run, noises: Sequence[NoiseModel]) -> Run:
    """Planned again, now that it is known which neighbours help, and which release began the output."""
    job = as_of(run.job, run.workspace.pixels_version)
    plans = [make_plan(plan.image, job, noise) for plan, noise in zip(run.plans, noises, strict=True)]
    return replace(run, job=job, plans=plans)


def _locally(run: Run, work: _Work) -> Generator[float, None, None]:
    for staged, done, noise in work:
        staged.create()
        plan, treatment = staged.plan, Treatment(staged.plan.image, noise, run.job.strength)
        with closing(denoise_regions(plan, treatment, staged, staged.pending(done))) as regions:
            yield from (megapixels(plan.image, box) for box in regions)


def _tasks(run: Run, work: _Work) -> Iterator[Task]:
    """The regions of all images in one stream, so that a plate of small ones feeds every worker too."""
    orders = Orders(run.source, run.job)
    for index, (staged, done, noise) in enumerate(work):
        staged.create()
        order = orders.for_image(index, staged, noise)
        yield from ((order, box, megapixels(staged.plan.image, box)) for box in staged.pending(done))


def _output(source: Source, job: Job) -> Place:
    return parse(job.output) if job.output else default_output(source)


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """SIGTERM acts like Ctrl-C, unless the program around the run has its own use for it."""
    is_ours = threading.current_thread() is threading.main_thread()
    if is_ours := is_ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _summary(plan: Plan, noise: NoiseModel, job: Job) -> str:
    image = plan.image
    lines = [f"{image.name} {' × '.join(map(str, image.shape))} ({image.axes}) {image.dtype}".lstrip()]
    noiseless = Treatment(image, noise, job.strength).noiseless_channels
    if len(noiseless) == channel_count(image) and not job.repair:
        return f"{lines[0]}\nThere is no noise to remove, so the image passes through unchanged."
    described = noise.describe().splitlines()
    lines += [f"Noise: {described[0]}", *described[1:6], *["..."] * (len(described) > 6)]
    if noise.across.reason:
        lines.append(f"Across {noise.across.axes}: {noise.across.reason}")
    if noiseless:
        lines.append(f"Channels with no noise pass through unchanged: {', '.join(map(str, noiseless))}")
    return "\n".join(lines)
