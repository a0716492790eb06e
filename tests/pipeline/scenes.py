"""Small images to denoise."""

import numpy as np


def clean_scene(shape):
    """Soft stripes and a sharp step along the last two axes, from 60 to 190."""
    y, x = np.indices(shape[-2:])
    return np.broadcast_to(100 + 40 * np.sin(y / 9 + x / 14) + 50 * (x > shape[-1] // 2), shape)


def noisy_scene(shape, dtype="float32", sigma=10, seed=0):
    noisy = clean_scene(shape) + np.random.default_rng(seed).normal(0, sigma, shape)
    return (noisy if np.dtype(dtype).kind == "f" else noisy.round().clip(0, 255)).astype(dtype)


def rmse(one, other):
    return np.sqrt(np.mean((np.asarray(one, float) - other) ** 2))
