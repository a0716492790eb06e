"""Find the noise of an image: as told, from a saved model, or from a bounded sample."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pipeline.planes import read_planes

from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.image import Image


def find_noise(image: Image, *, sigma: Sequence[float] | None, noise: str | NoiseModel) -> NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    if noise not in ("auto", "gaussian", "poisson-gaussian"):
        return NoiseModel.from_dict(json.loads(Path(noise).read_bytes()))
    box = tuple(
        slice(0, size)
        if axis in "CS"
        else slice(max(size // 2 - 256, 0), min(size // 2 + 256, size))
        if axis in "YX"
        else slice(0, 1)
        for axis, size in zip(image.axes, image.shape, strict=True)
    )
    planes = read_planes(image, box)[0].astype(np.float64)
    levels, sigmas = [], []
    for plane in planes:
        detail = np.abs(np.diff(np.diff(plane, axis=0), axis=1))
        valid, detail = plane[np.isfinite(plane)], detail[np.isfinite(detail)]
        levels.append(float(np.median(valid)) if valid.size else 0.0)
        sigmas.append(float(np.median(detail)) / 1.349 if detail.size else 0.0)
    if sigma is not None:
        if len(sigma) not in (1, len(planes)):
            raise InputError(f"Give one sigma, or one for each of the {len(planes)} channels.")
        sigmas = [float(s) for s in np.broadcast_to(sigma, len(planes))]
    return NoiseModel(tuple(sigmas), tuple(levels))
