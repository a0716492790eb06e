"""Find the noise of an image: as told, from a saved model, or from a bounded sample."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from engine.noise import NoiseModel, estimate_model, white_model
from engine.noise.channel_fit import Kind
from engine.noise.fills import find_fills, without_fills
from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.image.planes import channel_count, channel_groups
from pipeline.job.file import ESTIMATES
from pipeline.noise.model_file import load_model
from pipeline.noise.sample import read_sample


def find_noise(
    image: Image, *, sigma: Sequence[float] | None, noise: str | NoiseModel, threads: int = 1
) -> NoiseModel:
    """`noise` is what to estimate, a saved model's path, or a model. `sigma` states white Gaussian noise."""
    channels, colours = channel_count(image), [group for group in channel_groups(image) if len(group) == 3]
    if sigma is not None:
        if noise not in ("auto", "gaussian"):
            raise InputError(
                "--sigma states white Gaussian noise, and --noise asks for another. Give only one."
            )
        sample, sigmas = read_sample(image, windows=32)[0], _one_for_each(sigma, channels)
        if image.colour:
            sigmas = _without_empty_colours(image, sample, sigmas)
        return white_model(sample, sigmas, colours)
    if noise in ESTIMATES:
        sample, layout = read_sample(image)
        if noise in ("speckle", "rician") and any(map(_goes_negative, sample)):
            raise InputError(f"--noise {noise} is for magnitudes, and many pixels are below 0. Leave it out.")
        with ThreadPoolExecutor(threads, "noise") as pool:
            return estimate_model(sample, colours, kind=cast(Kind, noise), layout=layout, each=pool.map)
    model = noise if isinstance(noise, NoiseModel) else load_model(noise, image.name)
    if len(model.channels) != channels:
        raise InputError(
            f"The noise model has {len(model.channels)} channel(s), and the image has {channels}. "
            "Save a model from an image with the same channels, or leave --noise out."
        )
    return model


def _goes_negative(windows: NDArray[Any]) -> bool:
    windows = without_fills(windows, find_fills(windows))
    return bool(np.count_nonzero(windows < 0) > 0.1 * np.count_nonzero(windows >= 0))


def _without_empty_colours(image: Image, sample: NDArray[Any], sigmas: list[float]) -> list[float]:
    """Filtered with the others, the blank blue of a red and green merge would take on their detail."""

    def blank(sample: NDArray[Any]) -> set[int]:
        lows, highs = (
            extreme.reduce(sample.reshape(len(sample), -1), axis=1, initial=np.nan)
            for extreme in (np.fmin, np.fmax)
        )
        groups = [set(group) for group in channel_groups(image)]
        empty = set(np.flatnonzero(lows == highs).tolist())
        return {channel for group in groups if not group <= empty for channel in group & empty}

    # The few windows that centre the pixels are too few to say that a channel is empty.
    empty = blank(sample) and blank(read_sample(image)[0])
    return [0.0 if channel in empty else sigma for channel, sigma in enumerate(sigmas)]


def _one_for_each(sigma: Sequence[float], channels: int) -> list[float]:
    if len(sigma) not in (1, channels):
        raise InputError(
            f"--sigma has {len(sigma)} values for {channels} channel(s). Give one, or one for each."
        )
    if not all(0 <= value < math.inf for value in sigma):
        raise InputError("--sigma must be finite, and 0 or more. Give it in the image's own units.")
    return [float(value) for value in sigma] * (channels // len(sigma))
