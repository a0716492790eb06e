import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from engine import spots
from engine.spots import KeepSpots
from engine.stage import Tile
from tests.engine.scenes import run, white


def field(seed, shape=(70, 90)):
    """Bright and dark spots, a hot pixel and a step, and an estimate that has lost half of each spot."""
    rng, points = np.random.default_rng(seed), np.zeros(shape)
    points[tuple(rng.integers(0, shape, (14, 2)).T)] = rng.uniform(15, 80, 14) * rng.choice([-1, 1], 14)
    ground, light = 9.0 * (np.arange(shape[1]) > 60), ndimage.gaussian_filter(points, 1.1)
    noisy = ground + light + rng.normal(size=shape)
    noisy[9, 9] += 40
    return noisy[None].astype(np.float32), (ground + light / 2)[None].astype(np.float32)


def plain_spots(noisy, previous):
    radius, taps = spots.RADIUS, np.outer(spots.TAPS, spots.TAPS).astype(float)
    noisy, previous = (np.pad(plane.astype(float), 2 * radius, "symmetric") for plane in (noisy, previous))
    smooth, result = ndimage.convolve(noisy, taps), previous.copy()
    squares = np.sum(np.square(np.indices((2 * radius + 1,) * 2) - radius), axis=0).ravel()
    shapes = np.exp(-squares[:, None] / (2 * np.square(spots.WIDTHS)))
    for sign in (1, -1):
        peaks = ndimage.maximum_filter(sign * smooth, 7) == sign * smooth
        for y, x in np.argwhere(peaks[radius:-radius, radius:-radius]) + radius:
            ring = sign * np.array([[previous[y + a, x + b], previous[y - a, x - b]] for a, b in spots.RING])
            rise = sign * smooth[y, x] - ring.mean(axis=1).max()
            sharpness = 1 + (sign * (noisy[y - 1 : y + 2, x - 1 : x + 2] - smooth[y, x])).max() / rise
            shares = (
                (rise / np.linalg.norm(taps) - spots.FAINTEST) / (spots.SURE - spots.FAINTEST),
                2 - np.ptp(ring) / rise / spots.UNEVEN,
                spots.SHARPEST - sharpness,
            )
            window = np.s_[y - radius : y + radius + 1, x - radius : x + radius + 1]
            fit = shapes @ np.linalg.lstsq(shapes, (noisy - previous)[window].ravel())[0]
            result[window] += np.prod(np.clip(shares, 0, 1)) * fit.reshape(2 * radius + 1, -1)
    return result[2 * radius : -2 * radius, 2 * radius : -2 * radius]


@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_agrees_with_the_plain_statement(seed):
    noisy, previous = field(seed)
    wanted, inside = plain_spots(noisy[0], previous[0]), np.s_[10:-10, 10:-10]  # A mirror makes peaks tie.
    assert abs(wanted - previous[0])[inside].max() > 1
    np.testing.assert_allclose(run(KeepSpots(), noisy, previous)[0][inside], wanted[inside], atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_any_tile_has_the_bits_of_the_whole_plane(seed):
    (noisy, previous), rows, columns = field(seed), range(7 * seed, 41), range(13, 50 + 13 * seed)
    whole = run(KeepSpots(), noisy, previous)
    assert np.array_equal(
        run(KeepSpots(), noisy, previous, white(), rows, columns), whole[:, rows][:, :, columns]
    )


def test_an_empty_field_gains_no_spot():
    noisy = np.random.default_rng(0).standard_normal((1, 1000, 1000), np.float32)
    assert abs(run(KeepSpots(), noisy, 0 * noisy)).max() < 1


def test_it_allocates_no_more_than_it_says():
    noisy = np.zeros((3, 124, 224), np.float32)
    arguments = noisy, noisy, Tile(range(100), range(200), (100, 200)), white(3)
    KeepSpots()(*arguments)
    tracemalloc.start()
    KeepSpots()(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= KeepSpots().working_bytes(3, 100, 200)
