import numpy as np
import pytest
from scipy import ndimage

import pipeline
from engine.brightness import KeepBrightness
from tests.engine.scenes import run, scene, white


@pytest.mark.parametrize("shape", [(1, 1), (40, 67)])
def test_the_local_mean_of_what_was_removed_is_added_back(shape):
    noisy, estimate = scene(shape, 3), scene(shape, 3, seed=1)
    wanted = estimate + ndimage.uniform_filter(noisy.astype(float) - estimate, (1, 25, 25))
    np.testing.assert_allclose(run(KeepBrightness(), noisy, estimate), wanted, atol=1e-5)


def test_a_tile_has_the_bits_of_the_whole_plane():
    noisy, estimate = scene((50, 90)), scene((50, 90), seed=1)
    tile = run(KeepBrightness(), noisy, estimate, white(), range(7, 30), range(33, 88))
    np.testing.assert_array_equal(tile, run(KeepBrightness(), noisy, estimate)[:, 7:30, 33:88])


@pytest.mark.parametrize("method", ["bm3d", "nlm"])
def test_a_region_of_one_photon_keeps_its_mean(method):
    noisy = np.random.default_rng(0).poisson(np.where(np.arange(400) < 300, 1, 40), (300, 400)).astype(float)
    dim = np.s_[:, :280]
    assert pipeline.denoise(noisy, method)[dim].mean() == pytest.approx(noisy[dim].mean(), rel=0.005)


def test_a_channel_of_even_noise_is_the_same_beside_one_of_photons():
    rng = np.random.default_rng(0)
    even, photons = rng.normal(50, 5, (60, 70)), rng.poisson(3, (60, 70))
    channels = [{"gain": 0, "read_noise": 5, "offset": 50}, {"gain": 1, "read_noise": 0, "offset": 0}]
    both = pipeline.denoise(
        np.array([even, photons]), axes="CYX", noise={"format_version": 1, "channels": channels}
    )
    alone = pipeline.denoise(even, noise={"format_version": 1, "channels": channels[:1]})
    np.testing.assert_array_equal(both[0], alone)
