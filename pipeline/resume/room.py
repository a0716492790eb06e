"""Whether the output will fit on its disk. How well it compresses is known only from a sample."""

import os
import shutil
import tempfile
from collections.abc import Sequence

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.image.planes import channel_axes
from pipeline.job.settings import Job
from pipeline.schedule.regions import denoise_box
from pipeline.schedule.staging import Staged
from pipeline.schedule.treatment import Treatment
from pipeline.storage import Place

_Work = Sequence[tuple[Staged, NDArray[np.bool_], NoiseModel]]

_CROPS, _CROP_SIDE = 32, 128
_SURE = ((0, 0.8), (7, 0.5))
"""Ranks among the crops, and the share of the image that 999 times in 1000 compresses no better."""
_LEEWAY = 1.2
"""A crop does not compress just as a whole chunk does."""
_PYRAMID = 1 / 3
_UNCOMPRESSED = (".mrc", ".nii", ".fits")


def check_room(work: _Work, job: Job, output: Place) -> list[str]:
    """Warns if it may not fit, and raises InputError if it cannot. With room to spare, no pixel is read."""
    name = output.name.lower()
    if not output.is_local and name.endswith(".zarr"):
        return []
    # A file for an object store is put together in the temporary folder.
    folder = output.parent.absolute().text if output.is_local else tempfile.gettempdir()
    sizes = np.array([np.prod(s.plan.image.shape, dtype=float) * s.plan.dtype.itemsize for s, *_ in work])
    pending = sizes * [1 - done.mean() for _, done, _ in work]
    staged = pending.sum() * output.is_local
    is_linked = name.endswith(".zarr") and job.zarr_format == 3
    assembled = sizes.sum() * ((not is_linked) + _PYRAMID * (not name.endswith(".zarr") or ".ome." in name))
    free, free_to_root = free_bytes(folder)
    if (staged + assembled) * _LEEWAY <= free:
        return []
    ratios = _ratios(work, pending if pending.any() else sizes, job.strength)
    least = staged * max(ratios[rank] * share for rank, share in _SURE) / _LEEWAY
    likely = staged * ratios.mean()
    likely += sizes.sum() if name.endswith(_UNCOMPRESSED) else assembled * ratios.mean()
    facts = f"needs about {in_words(likely)} in {folder}, where {in_words(free)} are free"
    remedy = "Make room, or choose another output with -o" if output.is_local else "Make room, or set TMPDIR"
    if least > free_to_root:
        raise InputError(f"The output cannot fit: it {facts}. {remedy}.")
    if likely * _LEEWAY <= free:
        return []
    return [f"The output may not fit: it {facts}. {remedy}. If the disk fills, the same command resumes."]


def free_bytes(folder: str) -> tuple[float, float]:
    """For any user, and with the reserve. The folder need not exist yet."""
    while not os.path.exists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    try:
        total, used, free = shutil.disk_usage(folder)
    except OSError:
        total = 0
    # Some network file systems say nothing of their size.
    return (free, max(total - used, free)) if total else (np.inf, np.inf)


def in_words(size: float) -> str:
    power = min(int(np.log10(max(size, 1))) // 3, 4)
    return f"{size / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def _ratios(work: _Work, weights: NDArray[np.float64], strength: float) -> NDArray[np.float64]:
    """Compressed size over plain size, in order, for denoised crops from the shards that are still to do."""
    random, codec, ratios = np.random.default_rng(0), Blosc("lz4", 5, Blosc.BITSHUFFLE), []
    for (staged, done, noise), count in zip(
        work, random.multinomial(_CROPS, weights / weights.sum()), strict=True
    ):
        image = staged.plan.image
        shard, treatment = np.array(staged.plan.shard), Treatment(image, noise, strength)
        crop = np.array([_CROP_SIDE if axis in "YX" else 1 for axis in image.axes])
        crop[list(channel_axes(image))] = shard[list(channel_axes(image))]
        corners = np.argwhere(~done | done.all()) * shard
        extents = np.minimum(shard, image.shape - corners)  # Shards at the edges are smaller.
        volumes = extents.prod(axis=1)
        for index in random.choice(len(corners), count, p=volumes / volumes.sum()):
            place = corners[index] + random.integers(extents[index])
            start = place // crop * crop
            box = tuple(map(slice, start.tolist(), np.minimum(start + crop, image.shape).tolist()))
            pixels = np.ascontiguousarray(denoise_box(staged.plan, treatment, box))
            ratios.append(len(codec.encode(pixels)) / pixels.nbytes)
    return np.sort(ratios)
