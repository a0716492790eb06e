"""The axes of an array that names its dimensions, as an `xarray.DataArray` does."""

from typing import Any

from engine.noise import NoiseModel
from pipeline.formats.zarr.axes import find_axes, is_rgb, named_letters
from pipeline.image.planes import channel_count
from pipeline.job.file import ESTIMATES
from pipeline.job.settings import Job
from pipeline.noise.model_file import load_model
from pipeline.schedule.arrays import array_image


def with_named_axes(job: Job, labelled: Any, pixels: Any) -> Job:
    """`pixels` is `labelled` as a plain array. Names that tell nothing leave the axes to the usual rules."""
    names = [str(name) for name in getattr(labelled, "dims", ())]
    letters = named_letters(names)
    if job.axes or not any(letters) or not 2 <= len(names) == pixels.ndim:
        return job
    if "C" in letters and "S" not in letters and _holds_colour(labelled, letters.index("C")):
        letters[letters.index("C")] = "S"
    axes = find_axes(pixels.shape, letters)
    if _stated_channels(job) not in (None, channel_count(array_image(pixels, axes, None))):
        # Such as the noise of one band, given for them all.
        axes = find_axes(pixels.shape, [None if letter in ("C", "S") else letter for letter in letters])
    return job.model_copy(update={"axes": axes})


def _holds_colour(labelled: Any, axis: int) -> bool:
    labels = getattr(labelled, "coords", {}).get(labelled.dims[axis])
    return labels is not None and len(labels) == 3 and is_rgb([str(label) for label in labels.values])


def _stated_channels(job: Job) -> int | None:
    if job.noise in ESTIMATES:
        return len(job.sigma) if job.sigma and len(job.sigma) > 1 else None
    return len((job.noise if isinstance(job.noise, NoiseModel) else load_model(job.noise, "")).channels)
