"""An input as a job takes it: opened, with its doubts settled, repaired, planned and measured."""

from dataclasses import replace

from engine.across import Across
from engine.noise import NoiseModel
from pipeline.formats import open_source
from pipeline.image import Image, Source
from pipeline.image.guesses import with_guesses
from pipeline.job.file import ESTIMATES
from pipeline.job.settings import Job
from pipeline.noise import find_noise
from pipeline.noise.across import check_axes, choose_across, has_neighbours
from pipeline.noise.model_file import load_model
from pipeline.noise.neighbours import without_texture
from pipeline.repair import repaired, unfilled
from pipeline.repair.hints import hints
from pipeline.schedule.machine import share_one_heap
from pipeline.schedule.plan import Plan, make_plan
from pipeline.storage import Place
from pipeline.storage.credentials import plain_errors


def open_input(path: str | Place, job: Job) -> Source:
    with plain_errors(path):
        return open_source(path, series=job.series, axes=job.axes, nodata=job.nodata)


def open_and_guess(path: str | Place, job: Job) -> Source:
    """The input as it is denoised. Unlike `open_input`, this may read a few pixels."""
    source = open_input(path, job)
    with plain_errors(path):
        return replace(source, images=tuple(with_hints(guessed(image, job), job) for image in source.images))


def guessed(image: Image, job: Job) -> Image:
    channels = len(job.sigma) if job.sigma and len(job.sigma) > 1 else None
    if job.noise not in ESTIMATES:
        model = job.noise if isinstance(job.noise, NoiseModel) else load_model(job.noise, image.name)
        channels = len(model.channels)
    return with_guesses(image, channels=channels, samples_are_stated="S" in (job.axes or "").upper())


def with_hints(image: Image, job: Job) -> Image:
    """A job that is told that there is no noise is a conversion, and needs none."""
    found = hints(image, job.repair) if job.sigma is None or any(job.sigma) else ()
    return replace(image, assumptions=(*image.assumptions, *found))


def plan_for(image: Image, job: Job) -> Plan:
    """Before the noise is known. `make_plan` of its image with the noise gives the plan that is run."""
    check_axes(image, job.across)
    if job.memory:  # The projection counts on it. Without a bound, a caller's process is left as it is.
        share_one_heap()
    return make_plan(repaired(image, job.repair, job.dtype), job)


def measure_noise(image: Image, job: Job, threads: int = 1) -> NoiseModel:
    """With the choice of the axes whose neighbours help."""
    image = unfilled(image)
    noise = find_noise(image, sigma=job.sigma, noise=job.noise, threads=threads)
    if job.across == "none":
        return replace(noise, across=Across())
    if job.sigma is None and job.noise in ESTIMATES:
        noise = without_texture(image, noise)
    if not job.denoiser.stack_stages(2):
        return replace(
            noise,
            across=Across(reason=f"{job.method}, as it is set, stays within a plane" * has_neighbours(image)),
        )
    return replace(noise, across=choose_across(image, noise, job.across, is_white=job.sigma is not None))
