"""The same scene with another draw of noise gets the same model, and the right one."""

import numpy as np
import pytest
from scipy import ndimage

from engine.noise import estimate_model
from tests.engine.noise import scenes
from tests.engine.noise.scenes import camera, cells, gaussian, noise_of, poisson

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SEEDS = range(20)
SIDE = 160
SCENE = cells(SIDE)
ROWS, COLUMNS = np.indices(SCENE.shape)


def over_draws(draw, **options):
    return [noise_of(draw(seed), **options) for seed in SEEDS]


def with_pixels(where, value):
    return lambda noisy: np.where(where, value, noisy)


BLEMISHES = {
    "none": (lambda noisy: noisy, ()),
    "a seam of zeros": (with_pixels(abs(ROWS - 70) < 2, 0), (0,)),
    "a huge fill": (with_pixels(np.hypot(ROWS - 50, COLUMNS - 50) < 30, 1e20), (1e20,)),
    "two fills": (lambda noisy: np.select([ROWS < 9, COLUMNS == 90], [-9999, -8888], noisy), (-9999, -8888)),
    "stuck pixels": (with_pixels(gaussian(SCENE.shape, seed=99) > 2.9, 65535), (65535,)),
    "hot pixels": (lambda noisy: noisy * (1 + 9 * (gaussian(SCENE.shape, seed=99) > 2.7)), ()),
    "saturation": (lambda noisy: np.minimum(noisy, 280), ()),
}


@pytest.mark.parametrize("name", BLEMISHES)
def test_a_camera_s_curve_is_found_in_spite_of(name):
    spoil, fills = BLEMISHES[name]
    for noise in over_draws(lambda seed: spoil(camera(100 * SCENE, seed))):
        assert noise.curve.sigma([140, 240]) == pytest.approx(np.sqrt([89, 289]), rel=0.13)
        assert (noise.fills, noise.variation, noise.curve.speckle) == (fills, None, 0)
        assert noise.check.share == 1
        assert 0.85 < noise.check.lowest <= noise.check.highest < 1.2


def test_dark_patches_that_were_smoothed_over_make_no_gain():
    patches = ndimage.gaussian_filter(1.0 * (np.hypot(ROWS % 80 - 40, COLUMNS % 80 - 40) < 13), 1)
    clean = (105 + 4 * np.sin(ROWS / 7) * np.sin(COLUMNS / 6)) * (1 - patches) + 80 * patches
    for noise in over_draws(
        lambda seed: clean + 21 * (1 - 0.85 * patches) * gaussian(SCENE.shape, seed=seed)
    ):
        assert noise.curve.sigma([80, 105, 130]) == pytest.approx(21, rel=0.2)


RESAMPLINGS = {
    "shifted by half a pixel": lambda plane: ndimage.shift(plane, 0.5, order=1, mode="reflect"),
    "turned": lambda plane: ndimage.rotate(plane, 7, order=1, reshape=False),
    "enlarged": lambda plane: ndimage.zoom(plane[:96, :96], 2, order=3),
}


@pytest.mark.parametrize("name", RESAMPLINGS)
def test_noise_is_found_in_a_frame_that_was(name):
    resample = RESAMPLINGS[name]
    true = resample(10 * gaussian(SCENE.shape))[30:-30, 30:-30].std()
    for noise in over_draws(lambda seed: resample(200 + 60 * SCENE + 10 * gaussian(SCENE.shape, seed=seed))):
        assert noise.sigma == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(("looks", "power", "sigma"), [(1, 1, 1.283), (4, 1, 0.533), (1, 0.5, 0.641)])
def test_speckle_is_found_unasked(looks, power, sigma):
    for noise in over_draws(lambda seed: scenes.speckled(5 + 200 * SCENE, looks, seed) ** power):
        assert noise.curve.speckle == pytest.approx(sigma, rel=0.08)


@pytest.mark.parametrize("background", [0, 100])
def test_the_sigma_of_magnitudes_is_that_of_their_parts(background):
    head = np.where(COLUMNS < 50, background, 40 + 150 * SCENE)
    for noise in over_draws(lambda seed: scenes.magnitudes(head, 20, seed), kind="rician"):
        assert (noise.sigma, noise.rician) == (pytest.approx(20, rel=0.07), True)


def test_the_noise_of_a_flat_fielded_frame_is_followed_into_its_corners():
    light, clean = scenes.vignette(SIDE), 100 + 100 * SCENE
    for noise in over_draws(lambda seed: poisson(clean * light, seed) / light):
        found = noise.curve.sigma(clean) * noise.variation.at(0, ROWS, COLUMNS)
        assert np.std(np.log(found / np.sqrt(clean / light))) < 0.08


@pytest.mark.parametrize("sigmas", [[2, 12] * 3 + [2], np.geomspace(3, 12, 24)], ids=["interleaved", "deep"])
def test_each_plane_gets_its_own_sigma(sigmas):
    planes, clean = np.arange(len(sigmas)), 30 * cells(192)[:48, :48]
    for seed in SEEDS:
        stack = clean + np.reshape(sigmas, (-1, 1, 1)) * gaussian((len(sigmas), 48, 48), seed=seed)
        (noise,) = estimate_model(stack[None]).channels
        assert noise.sigma * noise.variation.at(planes, 24, 24) == pytest.approx(sigmas, rel=0.2)


def test_sparse_counts_are_found_with_their_gain():
    for noise in over_draws(lambda seed: 7 * poisson(0.1 * SCENE, seed)):
        assert (noise.curve.gain, noise.sparse, noise.fills) == (pytest.approx(7, rel=0.05), True, ())


@pytest.mark.parametrize("draw", [scenes.pebbles, scenes.grass])
def test_texture_is_doubted_but_noise_on_it_is_not(draw):
    for seed in SEEDS:
        texture = draw(128, seed)
        assert noise_of(texture).sigma < 0.2 * texture.std()
        assert noise_of(texture + 40 * gaussian(texture.shape, seed=seed)).check.texture < 0.1


def test_blotches_of_colour_are_taken_for_noise():
    for seed in SEEDS:
        clean, noisy = scenes.developed(seed, 128)
        stabiliser = estimate_model(noisy[:, None], [(0, 1, 2)]).stabiliser((0, 1, 2), 1)
        left = (stabiliser.forward(noisy) - stabiliser.forward(clean)).std(axis=(1, 2))
        assert (left > 0.1).all()
        assert (left < 1).all()


def test_the_check_sees_noise_that_the_model_does_not_follow():
    """One level of brightness has thrice the noise of those on either side, which no curve can follow."""
    band = COLUMNS // 40
    for noise in over_draws(
        lambda seed: 60.0 * band + np.where(band == 1, 15, 5) * gaussian(band.shape, seed=seed)
    ):
        assert noise.check.highest / noise.check.lowest == pytest.approx(3, rel=0.3)


def test_grass_beside_sky_is_no_noise_that_varies_with_place():
    ground = np.arange(192)[:, None] > 110
    for seed in range(20):
        blades = 6 * gaussian((192, 192), 0.5, seed + 100) * ground
        assert not noise_of(100 + blades + 3 * gaussian((192, 192), seed=seed)).variation


def test_related_colours_stay_together_under_correlated_noise():
    for seed in range(20):
        clean = 100 + 15 * cells(128)
        noisy = np.stack(
            [clean + 12 * gaussian(clean.shape, 0.8, 3 * seed + channel) for channel in range(3)]
        )
        assert estimate_model(noisy[:, None], [(0, 1, 2)]).groups([(0, 1, 2)]) == [(0, 1, 2)]
