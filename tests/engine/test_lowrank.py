"""The low-rank rounds, against their formulas in float64, and against what a stage promises."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.lowrank.method import CORRELATED, WHITE, LowRank
from engine.stage import Tile
from tests.engine.scenes import correlated, run, scene, white

ROUNDS = LowRank(search_radius=3, group_size=16).rounds(WHITE, CORRELATED)


def smooth(noisy):
    return (noisy + np.roll(noisy, 1, 1) + np.roll(noisy, 1, 2)) / np.float32(3)


def noise_in(rows, basis, noise):
    total = basis.T @ basis + len(rows) * noise
    return rows @ np.linalg.solve(total + 2e-5 * np.diag(np.diag(total)), len(rows) * noise)


def plain_round(stage, noisy, previous, covariance):
    halo, radius, (_, height, width) = stage.halo, stage.search_radius, noisy.shape
    noisy, previous = (
        np.pad(a.astype(float), [(0,), (halo,), (halo,)], "symmetric") for a in (noisy, previous)
    )
    guide, lags = (previous + (noisy - previous) / 4)[0], np.pad(covariance, [(0,), (9,), (9,)])
    middle = lags.shape[1] // 2
    (side, between_patches, share, feedback, ridge), gain = (
        stage.for_white_noise if covariance.shape[1] == 1 else stage.for_correlated_noise
    )
    dy, dx = np.divmod(np.arange(side * side), side)
    sums, counts = np.zeros((2, *noisy.shape))
    grids = (
        [halo + at for at in range(-7, extent) if (at - shift) % stage.step == 0]
        for extent, shift in zip((height, width), stage.grid_shift, strict=True)
    )
    for y, x in product(*grids):

        def distance(offset, y=y, x=x):
            other = guide[y + offset[0] :, x + offset[1] :][:8, :8]
            shared = lags[0, middle + offset[0], middle + offset[1]] / 8
            return np.mean((other - guide[y : y + 8, x : x + 8]) ** 2) + shared if any(offset) else -1

        window = sorted(product(range(-radius, radius + 1), repeat=2), key=distance)
        corners = np.array(window[: stage.group_size]) + np.array([y, x]) + (8 - side) // 2
        for channel in range(len(noisy)):
            pixels = channel, corners[:, :1] + dy, corners[:, 1:] + dx
            estimate, removed = (a[pixels] - a[pixels].mean(axis=0) for a in (previous, noisy - previous))
            basis, patches = estimate + share * removed, estimate + feedback * removed
            noise = lags[channel, middle + dy[:, None] - dy, middle + dx[:, None] - dx]
            noise = noise * (1.25 if channel else 1)
            scale = ridge * feedback**2 * np.exp(1.35 * (1 - min(np.mean(removed**2) / noise[0, 0], 3)))
            if between_patches:
                found = noise_in(patches.T, basis.T, scale * noise[0, 0] * np.eye(len(basis))).T
            else:
                found = noise_in(patches, basis, scale * noise)
            np.add.at(sums, pixels, feedback * (noisy - previous)[pixels] - found)
            np.add.at(counts, pixels, 1)
    inner = np.s_[:, halo:-halo, halo:-halo]
    return previous[inner] + gain * sums[inner] / counts[inner]


@pytest.mark.parametrize("stage", ROUNDS)
@pytest.mark.parametrize("covariance", [white() * 0.8, correlated(2)], ids=["white", "correlated"])
def test_a_round_agrees_with_the_plain_statement(stage, covariance):
    noisy = scene((30, 33), len(covariance))
    # At the border, a patch and its mirror image are equally far from a reference, and either may be taken.
    found, expected = (
        result[:, 9:-9, 9:-9]
        for result in (f(stage, noisy, smooth(noisy), covariance) for f in (run, plain_round))
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)


@settings(max_examples=12)
@given(st.sampled_from(ROUNDS), st.booleans(), st.integers(1, 40), st.integers(1, 70), st.data())
def test_any_tile_has_the_bits_of_the_whole_plane(stage, is_white, height, width, data):
    noisy, covariance = scene((height, width)), white() if is_white else correlated()
    starts = [data.draw(st.integers(0, extent - 1)) for extent in (height, width)]
    rows, columns = (
        range(start, data.draw(st.integers(start + 1, extent)))
        for start, extent in zip(starts, (height, width), strict=True)
    )
    whole = run(stage, noisy, smooth(noisy), covariance)
    tile = run(stage, noisy, smooth(noisy), covariance, rows, columns)
    np.testing.assert_array_equal(tile, whole[:, rows][:, :, columns])


@pytest.mark.parametrize("scale", [0, 1e-30, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("covariance", [white(), np.ones((1, 3, 3))], ids=["white", "impossible"])
def test_an_image_far_above_its_noise_moves_by_no_more_than_that(scale, covariance):
    noisy = estimate = np.sign(scene((14, 18))) * np.float32(scale)
    for stage in ROUNDS:
        estimate = run(stage, noisy, estimate, covariance)
    assert abs(estimate - noisy).max() <= 3 + 1e-5 * scale


@pytest.mark.parametrize("preset", ["default", "best"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 30, 50)])
def test_a_round_allocates_no_more_than_it_says(preset, shape):
    stage = LowRank(**LowRank.presets[preset]).stages()[-1]
    noisy = scene([extent + 2 * stage.halo for extent in shape[1:]], shape[0])
    run(stage, noisy[:1, :1, :1], noisy[:1, :1, :1])
    tracemalloc.start()
    stage(noisy, noisy, Tile(*map(range, shape[1:]), shape[1:]), correlated(shape[0]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak <= stage.working_bytes(*shape)
