"""Find the noise of an image: as told, from a saved model, or from a bounded sample."""

import math
from collections.abc import Sequence

from engine.noise import NoiseModel, estimate_model, white_model
from pipeline.errors import InputError
from pipeline.image import Image
from pipeline.noise.model_file import load_model
from pipeline.noise.sample import read_sample
from pipeline.planes import channel_count, channel_groups

_KINDS = ("auto", "gaussian", "poisson-gaussian")


def find_noise(image: Image, *, sigma: Sequence[float] | None, noise: str | NoiseModel) -> NoiseModel:
    """`noise` is what to estimate, a saved model's path, or a model. `sigma` states white Gaussian noise."""
    channels = channel_count(image)
    if sigma is not None:
        if noise not in ("auto", "gaussian"):
            raise InputError(
                "--sigma states white Gaussian noise, and --noise asks for another. Give only one."
            )
        return white_model(read_sample(image, windows=16), _one_for_each(sigma, channels))
    if noise in _KINDS:
        colours = [group for group in channel_groups(image) if len(group) == 3]
        return estimate_model(
            read_sample(image), colours, gain=noise != "gaussian", correlation=noise == "auto"
        )
    model = noise if isinstance(noise, NoiseModel) else load_model(noise, image.name)
    if len(model.channels) != channels:
        raise InputError(
            f"The noise model has {len(model.channels)} channel(s), and the image has {channels}. "
            "Save a model from an image with the same channels, or leave --noise out."
        )
    return model


def _one_for_each(sigma: Sequence[float], channels: int) -> list[float]:
    if len(sigma) not in (1, channels):
        raise InputError(
            f"--sigma has {len(sigma)} values for {channels} channel(s). Give one, or one for each."
        )
    if not all(0 <= value < math.inf for value in sigma):
        raise InputError("--sigma must be finite, and 0 or more. Give it in the image's own units.")
    return [float(value) for value in sigma] * (channels // len(sigma))
