"""The Python interface."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da

from engine.across import Across
from engine.noise import NoiseModel
from pipeline.api.dimensions import with_named_axes
from pipeline.errors import InputError
from pipeline.job.progress import Progress
from pipeline.job.settings import Job, make_job
from pipeline.repair.arrays import repaired_array, with_array
from pipeline.run import run_job
from pipeline.run.cautions import cautions
from pipeline.run.inputs import guessed, measure_noise, plan_for, with_hints
from pipeline.schedule.arrays import array_image, as_array, denoise_dask, denoise_numpy
from pipeline.schedule.plan import make_plan
from pipeline.schedule.treatment import Treatment


def denoise(
    array: Any,
    method: str | None = None,
    *,
    preset: str | None = None,
    sigma: float | Sequence[float] | None = None,
    axes: str | None = None,
    workers: int | None = None,
    **settings: Any,
) -> Any:
    """Denoise a numpy or dask array, and return one of the same kind, shape and dtype.

    A dask result is lazy, though a bounded sample is computed at once to measure the noise. NaN, infinite
    and masked pixels stay as they are. Any other array, such as an `xarray.DataArray`, comes back as numpy.
    Raises `InputError` for a bad array or setting.

    Args:
        method: "bm3d" (the default), "nlm", or another that the `methods` command lists.
        preset: "fast", "default" or "best".
        sigma: White Gaussian noise in the array's units: one value, or one for each channel. Leave it out
            unless you know it. The noise is then measured, with its dependence on signal and correlation.
        axes: A letter for each axis, such as "ZCYX". Y and X span a plane, and each channel (C or S)
            has its own noise. By default a DataArray's dimension names say. Otherwise the last two are Y
            and X, but a last axis of 3 or 4 is colour, and one whose pixels show it to hold bands is C,
            with a warning.
        workers: Threads, by default one for each core. A dask result runs on the scheduler that computes it.
        settings: `noise` (which may be what `estimate_noise` returned), `strength`, `across`, `repair`,
            `dtype`, `nodata`, `tile`, `memory` and `config`, as the flags of those names, and the method's
            parameters.

    Example:
        >>> import numpy as np, pipeline
        >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
        >>> bool(pipeline.denoise(noisy, "nlm", search_radius=7).std() < 5)
        True
    """
    job = _array_job(method=method, preset=preset, sigma=sigma, axes=axes, workers=workers, **settings)
    array, job = _taken(array, job)
    image = with_hints(guessed(array_image(array, job.axes, job.nodata), job), job)
    plan = plan_for(image, job)
    noise = measure_noise(plan.image, job, plan.noise_threads)
    if job.repair:
        array = repaired_array(array, image, job.repair, job.dtype)
        image = with_array(image, array)
    plan = make_plan(image, job, noise)
    for caution in cautions([plan], [noise], job):
        warnings.warn(caution, stacklevel=2)
    treatment = Treatment(image, noise, job.strength)
    result = (denoise_dask if isinstance(array, da.Array) else denoise_numpy)(array, plan, treatment)
    return result if job.dtype else result.astype(array.dtype, copy=False)


def denoise_file(
    input: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    progress: Callable[[float], object] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Denoise a file of any size into another, as the `denoise` command does, and return the run report.

    Keywords mirror the command's flags, and a method's parameters are plain keywords:
    `denoise_file("big.tif", "out.zarr", method="nlm", patch_size=7)`. What the output's format cannot keep
    is named in a warning. Raises `InputError` for a bad file or setting, or an output that exists.

    `progress` is called in the calling thread with the share done, from 0 to 1, of what is left to denoise.
    The output is assembled after that. An exception that it raises stops the run, and the same call resumes.
    """
    if not isinstance(input, str | os.PathLike):
        raise InputError(
            f"denoise_file takes a path, not a {type(input).__name__}. For arrays there is denoise."
        )
    if progress is not None and not callable(progress):
        raise InputError(f"progress cannot be {progress!r}: it must be a function of the share done.")
    return run_job(os.fspath(input), make_job(output=output, **settings), Progress(progress))


def estimate_noise(
    array: Any, *, noise: str = "auto", axes: str | None = None, nodata: float | None = None
) -> NoiseModel:
    """Measure the noise of a numpy or dask array from a bounded sample, just as `denoise` would.

    `noise` is "auto", "gaussian", "poisson-gaussian", "speckle" or "rician". The model has `describe()` for
    people and `to_dict()` for JSON. Pass it, or that JSON saved to a file, as `noise=` to give other images
    the same treatment.
    """
    array, job = _taken(array, make_job(noise=noise, axes=axes, nodata=nodata))
    noise_model = measure_noise(guessed(array_image(array, job.axes, job.nodata), job), job)
    return replace(noise_model, across=Across())


def _taken(array: Any, job: Job) -> tuple[Any, Job]:
    pixels = as_array(array)
    return pixels, with_named_axes(job, array, pixels)


def _array_job(**settings: Any) -> Job:
    if for_files := sorted(settings.keys() & {"output", "overwrite", "series", "scheduler", "zarr_format"}):
        raise InputError(f"{for_files[0]} applies to files. Leave it out, or call denoise_file.")
    return make_job(**settings)
