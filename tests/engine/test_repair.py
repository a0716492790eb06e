import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.restoration import inpaint_biharmonic

from engine.repair import gaps, hot_pixels, stripes

SEEDS = range(20)


def scene(seed, shape=(128, 128)):
    """Smooth shapes with sharp edges, and their noisy picture."""
    draws = np.random.default_rng(seed)
    hills = gaussian_filter(draws.normal(size=shape), 10)
    clean = 150 + 30 * hills / hills.std() + 40 * (hills > 0)
    return clean + draws.normal(0, 5, shape), draws


def found_hot(plane):
    rows, columns, _ = hot_pixels.find_hot_pixels(
        np.pad(plane, 5, "reflect"), hot_pixels.least_height(plane[None])
    )
    return set(zip(rows.tolist(), columns.tolist(), strict=True))


@pytest.mark.parametrize("width", [1.6, 2, 4])
def test_hot_and_dead_pixels_are_found_and_spots_are_not(width):
    y, x = np.indices((128, 128))
    missed = wrong = 0
    for seed in SEEDS:
        plane, draws = scene(seed)
        defects = {(row, 0) for row in range(0, 128, 16)} | {(row, 30) for row in range(5, 128, 16)}
        for place in defects:
            plane[place] += draws.choice([-150, 100, 5000])
        for row in range(8, 128, 16):
            distance = np.hypot(y - row - draws.random(), x - 80 - draws.random())
            plane += draws.choice([100, 5000]) * 0.5 ** (2 * distance / width) ** 2
        found = found_hot(plane)
        assert all(plane[place] < 400 for place in found - defects)
        missed, wrong = missed + len(defects - found), wrong + len(found - defects)
    assert missed <= 6
    assert wrong <= 5, "of 160 spots, of which the faint ones on an edge are in doubt"


@pytest.mark.parametrize("photons", [0.01, 0.1, 1])
def test_rare_photons_are_not_hot_pixels(photons):
    for seed in SEEDS:
        plane = np.random.default_rng(seed).poisson(photons, (128, 128)).astype(float)
        plane[50, 60] = 200
        found = found_hot(plane)
        assert (50, 60) in found
        assert len(found) <= plane.size / 1000


@pytest.mark.parametrize(("offset", "gain"), [(4, 0), (0, 0.03), (3, 0.02)])
def test_stripes_are_mostly_removed(offset, gain):
    for seed in SEEDS:
        plane, draws = scene(seed)
        striped = plane * (1 + draws.normal(0, gain, (128, 1))) + draws.normal(0, offset, (128, 1))
        offsets, gains = stripes.fit_stripes(stripes.measure_steps(striped))
        left = (striped - offsets[:, None]) / (1 + gains[:, None]) - plane
        # What changes slowly from row to row cannot be told from the scene.
        assert np.diff(left, axis=0).std() < np.diff(striped - plane, axis=0).std() / 2.5
        assert left.std() < 0.7 * (striped - plane).std()


def test_a_scene_without_stripes_is_left_alone_even_at_a_level_horizon():
    for seed in SEEDS:
        plane, _ = scene(seed)
        plane[64:] += 80
        assert not np.any(stripes.fit_stripes(stripes.measure_steps(plane)))


def test_the_conditional_mean_is_that_of_linear_algebra():
    factors = np.random.default_rng(0).normal(size=(12, 30))
    covariance, known = factors @ factors[:9].T, np.arange(9.0)
    wanted = covariance[9:] @ np.linalg.solve(covariance[:9], known)
    np.testing.assert_allclose(gaps._conditional_mean(covariance, known), wanted)


def test_the_matches_are_the_shifts_of_least_weighted_variance():
    pixels, width = np.random.default_rng(0).normal(size=40 * 40), 40
    ring, weights, gap = (
        820 + np.array([-41, -1, 1, 2, 40]),
        np.array([0.1, 0.3, 0.3, 0.1, 0.2]),
        np.array([820]),
    )
    pixels[gap] = np.nan
    shifts = [dy * width + dx for dy in range(-6, 7) for dx in range(-6, 7) if dy or dx]
    errors = [np.cov(pixels[ring + shift] - pixels[ring], aweights=weights) for shift in shifts]
    wanted = np.array(shifts)[np.argsort(errors)][: gaps._PATCHES]
    np.testing.assert_array_equal(gaps._matches(pixels, pixels, width, ring, weights, gap, 6), wanted)


@pytest.mark.parametrize("side", [2, 7, 16])
def test_holes_in_a_weave_are_filled_better_than_by_biharmonic_inpainting(side):
    y, x = np.indices((96, 96))
    for seed in range(3):
        draws = np.random.default_rng(seed)
        weave = np.sign(np.sin(x / draws.uniform(1, 2) + y / 9)) * np.sin(y / draws.uniform(1, 2))
        weave = gaussian_filter(weave, 0.6) + draws.normal(0, 0.02, x.shape)
        holes = ((y - 13) % 41 < side) & ((x - 10) % 43 < side)
        plane = np.pad(np.where(holes, np.nan, weave), gaps.HALO, "reflect")
        ours = gaps.fill_gaps(plane, gaps.narrow_gaps(np.isnan(plane)))
        assert np.array_equal(ours[~holes], weave[~holes])
        assert (ours - weave)[holes].std() < 0.8 * (inpaint_biharmonic(weave * ~holes, holes) - weave)[
            holes
        ].std()
