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


def camera(photons, seed, gain=2, read_noise=3, offset=100):
    rng = np.random.default_rng(seed)
    return gain * rng.poisson(photons) + offset + rng.normal(0, read_noise, photons.shape)


def speckled(signal, looks, seed):
    return signal * np.random.default_rng(seed).gamma(looks, 1 / looks, signal.shape)


def magnitudes(signal, sigma, seed):
    parts = sigma * gaussian((2, *signal.shape), seed=seed)
    return np.hypot(signal + parts[0], parts[1])


def vignette(side):
    """The share of the light that reaches each pixel: 11% in the corners."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return 1 / (1 + y * y + x * x) ** 2


def pebbles(side, seed):
    """Clean texture that leaves no flat area: leaves of many sizes, fallen on one another."""
    rng, plane = np.random.default_rng(seed), np.zeros((side, side))
    for size in np.sort(2 / np.sqrt(rng.uniform(0.02, 1, side * side // 12)))[::-1].astype(int):
        top, left = rng.integers(-size, side, 2)
        plane[max(top, 0) : top + size, max(left, 0) : left + size] = rng.uniform(40, 220)
    return ndimage.gaussian_filter(plane, 0.5)


def grass(side, seed):
    """Clean texture with the grain of blurred noise, but in tufts."""
    return 120 + 20 * gaussian((side, side), 0.8, seed) * np.exp(0.6 * gaussian((side, side), 2, seed + 50))


def mosaic(scene):
    y, x = np.indices(scene.shape)
    return scene * np.array([0.5, 1, 0.6])[y % 2 + x % 2]


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def developed(seed, side=160):
    """(3, y, x), clean and noisy: noise that is blurred, and far more so in colour than in luminance."""
    clean = 50 + 120 * cells(side) + 30 * np.stack([cells(side, seed=channel) for channel in (1, 2, 3)])
    raw = ndimage.gaussian_filter(20 * gaussian(clean.shape, seed=seed), (0, 0.7, 0.7))
    grey = raw.mean(axis=0)
    return clean, clean + grey + ndimage.gaussian_filter(raw - grey, (0, 2, 2))
