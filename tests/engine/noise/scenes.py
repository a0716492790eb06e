import numpy as np
from scipy import ndimage

from engine.noise import estimate_model


def cells(side=320, seed=0):
    """Patches of even brightness from 0 to 1, with soft edges."""
    levels = np.random.default_rng(seed).permutation(np.linspace(0, 1, 64)).reshape(8, 8)
    return ndimage.gaussian_filter(np.kron(levels, np.ones((side // 8, side // 8))), 1)


def gaussian(shape, blur=0, seed=1):
    """Noise of unit variance."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur, mode="wrap")
    return noise / noise.std()


def poisson(rate, seed=2):
    return np.random.default_rng(seed).poisson(rate).astype(float)


def model_of(plane, **options):
    return estimate_model(plane[None, None], **options)


def noise_of(plane, **options):
    return model_of(plane, **options).channels[0]
