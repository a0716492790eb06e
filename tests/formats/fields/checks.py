import pickle

import numpy as np

from pipeline.formats import open_source
from pipeline.image.planes import whole


def draw(shape, dtype="u2", seed=0):
    """Over the type's whole range, so that a wrong sign or byte order shows."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.normal(0, 100, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype.newbyteorder("=")).astype(
        dtype
    )


def images(path, **overrides):
    """As a worker gets them."""
    return pickle.loads(pickle.dumps(open_source(str(path), **overrides))).images


def assert_holds(image, expected, axes):
    """Whole, and in ragged windows."""
    assert (image.axes, image.shape, image.dtype) == (axes, expected.shape, expected.dtype.newbyteorder("="))
    rng = np.random.default_rng(1)
    windows = [
        tuple(slice(*sorted(rng.choice(n + 1, 2, False).tolist())) for n in image.shape) for _ in range(3)
    ]
    for box in (whole(image), *windows):
        pixels = image.pixels[box]
        assert pixels.dtype == image.dtype
        np.testing.assert_array_equal(pixels, expected[box])


def read_back(path, expected, axes, **overrides):
    (image,) = images(path, **overrides)
    assert_holds(image, expected, axes)
    return image


def steps(image):
    return {letter: (axis.spacing, axis.unit) for letter, axis in image.metadata.axes.items() if axis.spacing}
