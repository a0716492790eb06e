import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from engine.noise import NoiseModel, estimate_model
from tests.engine.noise.scenes import cells, gaussian, magnitudes, model_of, poisson, speckled

SHAPE = (320, 320)


def stabiliser_for(*channels, strength=1):
    model = NoiseModel.from_dict({"format_version": 1, "channels": channels})
    return model.stabiliser(range(len(channels)), strength)


def restored_mean(stabiliser, noisy):
    """What a perfect denoiser would give for an even area."""
    planes = stabiliser.forward(noisy[None])
    return stabiliser.inverse(np.full_like(planes, planes.mean()), noisy[None]).mean()


@pytest.mark.parametrize("photons", [4, 50, 5000])
def test_stabilised_noise_has_unit_variance_at_every_level(photons):
    noisy = 100 + 3 * poisson(np.full(SHAPE, photons)) + 2 * gaussian(SHAPE)
    stabiliser = stabiliser_for({"gain": 3, "read_noise": 2, "offset": 100})
    assert stabiliser.forward(noisy[None]).std() == pytest.approx(1, abs=0.02)


def test_strength_scales_the_assumed_noise():
    noisy = poisson(np.full((1, *SHAPE), 50))
    assert stabiliser_for({"gain": 1}, strength=2).forward(noisy).std() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("read_noise", [0, 0.5, 3])
@pytest.mark.parametrize("photons", [1, 3, 30])
def test_the_inverse_keeps_the_mean_of_poisson_gaussian_noise(photons, read_noise, sign):
    noisy = sign * (poisson(np.full(SHAPE, photons)) + read_noise * gaussian(SHAPE))
    stabiliser = stabiliser_for({"gain": sign, "read_noise": read_noise})
    assert restored_mean(stabiliser, noisy) == pytest.approx(noisy.mean(), rel=0.005)


def test_a_measured_model_keeps_the_mean_of_an_emccd_s_dim_area():
    noisy = np.random.default_rng(3).gamma(poisson(np.hstack([np.ones(SHAPE), 30 * cells()])))
    dim = noisy[:, :300]
    assert restored_mean(model_of(noisy).stabiliser([0], 1), dim) == pytest.approx(dim.mean(), rel=0.005)


@given(start=st.integers(0, 99), length=st.integers(1, 40), dtype=st.sampled_from([np.float32, np.float64]))
def test_a_pixel_gets_the_same_bits_wherever_it_lies(start, length, dtype):
    stabiliser = stabiliser_for({"gain": 2, "read_noise": 1}, {"sigma": 3}, {"gain": 0.7})
    pixels, part = (20 + 9 * gaussian((3, 3, 100))).astype(dtype), np.s_[:, 1:, start : start + length]
    planes = stabiliser.forward(pixels)
    assert np.array_equal(stabiliser.forward(pixels[part]), planes[part])
    whole = stabiliser.inverse(planes * 0.9, pixels)
    assert np.array_equal(stabiliser.inverse(planes[part] * 0.9, pixels[part]), whole[part])


def test_pixels_too_far_out_for_float32_pass_through():
    stabiliser, pixels = stabiliser_for({"sigma": 1}), np.array([[[5, 1e9 + 0.3, -1e300]]])
    result = stabiliser.inverse(stabiliser.forward(pixels) + 1, pixels)
    assert result.ravel().tolist() == [6, 1e9 + 0.3, -1e300]


def test_a_blank_area_gets_no_bias():
    stabiliser, pixels = stabiliser_for({"gain": 8}), np.full((1, 2, 2), 4095.0)
    assert stabiliser.inverse(stabiliser.forward(pixels) + np.float32(1e-5), pixels) == pytest.approx(
        4095, abs=0.02
    )


def test_a_pixel_that_lacks_one_colour_keeps_the_others():
    stabiliser, pixels = stabiliser_for(*[{"sigma": 1}] * 3), np.array([7, np.nan, 9]).reshape(3, 1, 1)
    assert np.isnan(stabiliser.forward(pixels)).all()
    assert np.array_equal(stabiliser.inverse(np.zeros((3, 1, 1), np.float32), pixels), pixels, equal_nan=True)


def test_a_colour_with_no_noise_passes_through():
    stabiliser, pixels = stabiliser_for({"sigma": 1}, {"sigma": 0}, {"sigma": 2}), gaussian((3, 4, 4))
    result = stabiliser.inverse(np.zeros((3, 4, 4), np.float32), pixels)
    assert np.array_equal(result[1], pixels[1])
    assert result[[0, 2]] == pytest.approx(0, abs=0.01)


def test_grey_goes_to_luminance_alone_when_the_sigmas_differ():
    planes = stabiliser_for({"sigma": 2}, {"sigma": 5}, {"sigma": 20}).forward(np.full((3, 1, 1), 100.0))
    assert planes.ravel() == pytest.approx([np.linalg.norm([50, 20, 5]), 0, 0], abs=1e-4)


@pytest.mark.parametrize(("own", "shared"), [((4, 8, 20), 0), ((3, 3, 3), 12)])
def test_each_opponent_channel_gets_unit_noise(own, shared):
    clean = np.stack([200 * cells(seed=seed) for seed in range(3)])
    noisy = clean + np.reshape(own, (3, 1, 1)) * gaussian(clean.shape) + shared * gaussian(SHAPE, seed=7)
    stabiliser = estimate_model(noisy[:, None], [(0, 1, 2)]).stabiliser((0, 1, 2), 1)
    noise = stabiliser.forward(noisy) - stabiliser.forward(clean)
    assert noise.std(axis=(1, 2)) == pytest.approx(1, abs=0.08)
    assert stabiliser.inverse(stabiliser.forward(clean), noisy) == pytest.approx(clean, abs=0.1)


def test_the_covariance_is_centred_and_keeps_its_axes():
    covariance = stabiliser_for({"sigma": 3, "correlation": [[1, 0.4]]}).covariance
    assert covariance.tolist() == [[[0, 0, 0], [0.4, 1, 0.4], [0, 0, 0]]]


def channel_of_version_2(**channel):
    return NoiseModel.from_dict({"format_version": 2, "channels": [channel]})


@pytest.mark.parametrize(("looks", "sigma"), [(1, 1.2825), (4, 0.5327)])
def test_speckle_gets_unit_variance_and_keeps_its_mean(looks, sigma):
    noisy = speckled(np.full(SHAPE, 500.0), looks, 0)
    stabiliser = channel_of_version_2(speckle=sigma, read_noise=0.01, level=500).stabiliser([0], 1)
    assert stabiliser.forward(noisy[None]).std() == pytest.approx(1, abs=0.02)
    assert restored_mean(stabiliser, noisy) == pytest.approx(500, rel=0.01)


@pytest.mark.parametrize("signal", [10, 20, 80])
def test_the_inverse_removes_the_bias_of_magnitudes(signal):
    stabiliser = channel_of_version_2(sigma=10, rician=True).stabiliser([0], 1)
    assert restored_mean(stabiliser, magnitudes(np.full(SHAPE, signal), 10, 0)) == pytest.approx(
        signal, abs=0.2
    )


@pytest.mark.parametrize("terms", [{"gain": 2}, {"speckle": 0.4}, {}])
def test_the_kernels_follow_the_curve_and_the_variation(terms):
    place = [[1, 2, 0.5], [3, 1, 1]]
    variation = {"shape": [5, 21, 41], "place": place, "stack": [[1, 3]], "cycle": [1, 0.25]}
    model = channel_of_version_2(read_noise=3, level=50, variation=variation, **terms)
    curve, pixels = model.channels[0].curve, 50 + 30 * gaussian((1, 15, 31))
    factor = ndimage.zoom(np.array(place, float), (21 / 2, 41 / 3), order=1)[6:, 10:] * 2.5 * 0.25
    stable = model.stabiliser([0], 1).forward(pixels, (3, range(6, 21), range(10, 41)))
    assert stable == pytest.approx((curve.stabilise(pixels) - curve.stabilise(50)) / factor, abs=1e-4)
    # So weak a strength removes no noise, and so no bias.
    gentle, box = model.stabiliser([0], 0.001), (3, range(6, 21), range(10, 41))
    assert gentle.inverse(gentle.forward(pixels, box), pixels + 1, box) == pytest.approx(pixels, abs=0.02)
