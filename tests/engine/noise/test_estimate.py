import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from engine.noise import NoiseModel, estimate_model
from tests.engine.noise.scenes import cells, gaussian, model_of, noise_of, poisson

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCENE = 200 * cells()
WHITE = gaussian(SCENE.shape)
ROWS, COLUMNS = np.indices(SCENE.shape)


def strokes():
    """Like small print: no 8×8 block is free of it."""
    ink = np.zeros(SCENE.shape, bool)
    for seed, shape in enumerate([(6, 1), (1, 4)]):
        ink |= ndimage.binary_dilation(gaussian(SCENE.shape, seed=seed + 5) > 2.1, np.ones(shape))
    return 200.0 * ink


def test_white_noise_has_no_gain_and_no_correlation():
    noise = noise_of(SCENE + 10 * WHITE)
    assert (noise.sigma, noise.curve.gain, noise.correlation) == (pytest.approx(10, rel=0.04), 0, ((1.0,),))


def test_a_camera_s_gain_offset_and_read_noise_are_found():
    light = np.where(COLUMNS < 60, 0, SCENE)
    curve = noise_of(100 + 2.5 * poisson(light) + 4 * WHITE).curve
    assert curve.gain == pytest.approx(2.5, rel=0.06)
    assert curve.offset == pytest.approx(100, abs=3)
    assert curve.read_noise == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("peak", [0.2, 1, 5])
def test_the_gain_is_found_with_few_photons(peak):
    assert noise_of(7 * poisson(peak * cells())).curve.gain == pytest.approx(7, rel=0.1)


def test_an_inverted_image_has_a_negative_gain():
    assert noise_of(1000 - 4 * poisson(SCENE)).curve.gain == pytest.approx(-4, rel=0.1)


@pytest.mark.parametrize("blur", [(0.8, 0.8), (1.2, 1.2), (0, 1.2), (2, 0)])
def test_correlation_is_found_along_each_axis(blur):
    added = gaussian(SCENE.shape, blur)
    noise = noise_of(SCENE + 12 * added)
    found = np.pad(noise.correlation, (0, 1))
    assert noise.sigma == pytest.approx(12, rel=0.1)
    assert found[1, 0] == pytest.approx((added[1:] * added[:-1]).mean(), abs=0.06)
    assert found[0, 1] == pytest.approx((added[:, 1:] * added[:, :-1]).mean(), abs=0.06)


def test_gain_and_correlation_can_each_be_left_out():
    noisy = SCENE + np.sqrt(SCENE + 5) * gaussian(SCENE.shape, 0.7)
    assert noise_of(noisy, kind="gaussian").curve.gain == 0
    white = noise_of(noisy, kind="poisson-gaussian")
    assert (white.curve.gain, white.correlation) == (pytest.approx(1, rel=0.2), ((1.0,),))


SPOTS = 1800 * ndimage.gaussian_filter(1.0 * (gaussian(SCENE.shape, seed=3) > 2.4), 1.2)
DISTRACTIONS = {
    "clipping at zero": np.maximum(SCENE / 3 - 10 + 10 * WHITE, 0),
    "saturation": np.minimum(SCENE + 10 * WHITE, 120),
    "coarse steps": np.round((SCENE + 9.4 * WHITE) / 12) * 12,
    "a blank margin": np.where(COLUMNS < 203, 0, SCENE + 10 * WHITE),
    "a data bar": np.where(ROWS > 250, strokes(), SCENE + 10 * WHITE),
    "a hole": np.where(ROWS > COLUMNS, np.nan, SCENE + 10 * WHITE),
    "scattered holes": np.where(gaussian(SCENE.shape, seed=4) > 1, np.nan, SCENE + 10 * WHITE),
    "hot pixels": SCENE + 10 * WHITE + 5000 * (gaussian(SCENE.shape, seed=4) > 3),
    "fine texture in most of it": SCENE + 10 * WHITE + 30 * gaussian(SCENE.shape, 0.6, 4) * (COLUMNS > 90),
    "smooth texture in all of it": 10 * WHITE + 40 * gaussian(SCENE.shape, 2, 4),
    "a grating": SCENE + 10 * WHITE + 30 * np.sin(1.4 * COLUMNS),
    "dense spots": SPOTS + 10 * WHITE,
    "one row": (SCENE + 10 * WHITE).reshape(1, -1),
}


@pytest.mark.parametrize("name", DISTRACTIONS)
def test_sigma_is_found_at_every_level_in_spite_of(name):
    assert noise_of(DISTRACTIONS[name]).curve.sigma([10, 110]) == pytest.approx(10, rel=0.1)


def test_small_print_is_not_taken_for_photons():
    assert noise_of(strokes() + 5 * WHITE).curve.sigma([0, 200]) == pytest.approx(7, abs=2.5)


NOISE_FREE = {
    "one pixel": np.ones((1, 1)),
    "zeros": 0 * SCENE,
    "nothing valid": SCENE * np.nan,
    "a ramp": 0.37 * ROWS + 0.11 * COLUMNS,
    "waves": np.sin(ROWS / 7) * np.cos(COLUMNS / 9),
    "discs": 100.0 * (np.hypot(ROWS % 64 - 32, COLUMNS % 64 - 32) < 20),
    "a chessboard": 100.0 * ((ROWS // 8 + COLUMNS // 8) % 2),
    "lone points": 100.0 * (WHITE > 3.1),
    "print": strokes(),
}


@pytest.mark.parametrize("name", NOISE_FREE)
def test_there_is_no_noise_in(name):
    model = model_of(NOISE_FREE[name])
    assert model.stabiliser([0], 1) is None
    assert "pass through" in model.describe()


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1e-3, 1e6), (1e200, -1e201)])
def test_scaling_and_shifting_the_image_scales_and_shifts_the_model(scale, shift):
    noisy = poisson(SCENE / 20) + 0.3 * WHITE
    plain, moved = noise_of(noisy).curve, noise_of(scale * noisy + shift).curve
    assert moved.gain / scale == pytest.approx(plain.gain, rel=1e-4)
    assert moved.read_noise / scale == pytest.approx(plain.read_noise, rel=1e-4)
    assert (moved.offset - shift) / scale == pytest.approx(plain.offset, abs=1e-4)


@settings(max_examples=60)
@given(
    pattern=arrays(np.float32, array_shapes(min_dims=2, max_dims=2, max_side=9)),
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    sigma=st.sampled_from([0, 1e-12, 1, 1e12]),
    channels=st.sampled_from([1, 3]),
)
def test_any_image_gets_a_model_that_can_be_saved_and_gives_finite_pixels(pattern, shape, sigma, channels):
    pattern = np.where(np.isfinite(pattern), pattern, np.nan)
    noise = np.random.default_rng(0).normal(0, sigma, (channels, *shape))
    pixels = (np.resize(pattern, noise.shape) + noise).astype(np.float32)
    model = estimate_model(pixels[:, None], [(0, 1, 2)] * (channels == 3))
    assert NoiseModel.from_dict(model.to_dict()) == model
    if stabiliser := model.stabiliser(range(channels), 1):
        planes = np.nan_to_num(stabiliser.forward(pixels))
        assert abs(planes).max() <= 1e12
        assert np.isfinite(stabiliser.inverse(planes + 1, pixels))[np.isfinite(pixels)].all()
