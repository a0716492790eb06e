"""Planes to test stages on, and a way to run a stage without the pipeline."""

import numpy as np
import scipy.signal

from engine.stage import StackNoise, Tile


def scene(shape, channels=1, seed=0):
    """Waves and an edge under white noise of unit variance."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape)
    clean = [3 * np.sin(y / 3 + x / rng.uniform(2, 6)) + 5 * (x > y) for _ in range(channels)]
    return (clean + rng.normal(size=(channels, *shape))).astype(np.float32)


def white(channels=1):
    return np.ones((channels, 1, 1))


def correlated(channels=1):
    """A different variance in each channel, and a different correlation along each axis and diagonal."""
    blur = np.array([[0.8, 0.5], [0.3, 0.1]])
    return np.array([scipy.signal.correlate2d(blur, blur) / (1 + channel) for channel in range(channels)])


def run(stage, noisy, previous=None, covariance=None, rows=None, columns=None):
    """The stage's estimate for some rows and columns of whole planes; by default, for all of them."""
    shape, halo = noisy.shape[1:], stage.halo
    tile = Tile(rows or range(shape[0]), columns or range(shape[1]), shape)

    def haloed(planes):
        padded = np.pad(planes, [(0, 0), (halo, halo), (halo, halo)], "symmetric")
        return padded[
            :, tile.rows.start : tile.rows.stop + 2 * halo, tile.columns.start : tile.columns.stop + 2 * halo
        ]

    covariance = white(len(noisy)) if covariance is None else covariance
    return stage(haloed(noisy), None if previous is None else haloed(previous), tile, covariance)


def drifting(shape, channels=1, seed=0):
    """A stack, as (channels, planes, y, x), whose scene moves by a pixel from plane to plane."""
    rng, (z, y, x) = np.random.default_rng(seed), np.indices(shape)
    clean = [3 * np.sin(y / 3 + (x + z) / rng.uniform(2, 6)) + 5 * (x + z > y) for _ in range(channels)]
    return (clean + rng.normal(size=(channels, *shape))).astype(np.float32)


def run_stack(stage, noisy, previous=None, noise=None, spans=None):
    """The same for some planes, rows and columns of a stack."""
    (depth, *shape), halo = noisy.shape[1:], stage.halo
    planes, rows, columns = spans or map(range, noisy.shape[1:])
    tile = Tile(rows, columns, tuple(shape), planes, depth)

    def haloed(stack):
        padded = np.pad(
            stack[:, tile.planes_within(stage.depth_halo)], [(0, 0), (0, 0), *[(halo, halo)] * 2], "symmetric"
        )
        return padded[..., rows.start : rows.stop + 2 * halo, columns.start : columns.stop + 2 * halo]

    noise = noise or StackNoise(white(len(noisy)))
    return stage.on_stack(haloed(noisy), None if previous is None else haloed(previous), tile, noise)
