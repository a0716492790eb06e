import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given, settings

from engine.bm3d.method import Bm3d
from engine.multiscale import CoarseCorrection
from tests.engine.scenes import correlated, run, scene
from tests.engine.test_stages import assert_tiles_alike, spans


class Tripler:
    """A stage whose estimate is easy to foresee, and which notes the noise it is told of."""

    halo = 1

    def __call__(self, noisy, previous, tile, covariance):
        self.covariance = covariance
        return 3 * noisy[:, 1:-1, 1:-1]


def test_the_correction_is_the_smoothed_difference_between_the_scales():
    noisy, previous = scene((14, 20), seed=1), scene((14, 20), seed=2)
    difference = (3 * noisy - previous)[0].reshape(7, 2, 10, 2).mean(axis=(1, 3))
    smooth = scipy.ndimage.convolve(difference, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="reflect")
    wanted = previous[0] + 0.7 * scipy.ndimage.zoom(smooth, 2, order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(run(CoarseCorrection((Tripler(),)), noisy, previous)[0], wanted, atol=1e-5)


def test_the_coarse_scale_is_told_the_covariance_that_its_noise_has():
    blur = np.random.default_rng(0).random((4, 4))
    stage = Tripler()
    run(CoarseCorrection((stage,)), scene((4, 4)), scene((4, 4)), scipy.signal.correlate2d(blur, blur)[None])
    halved = scipy.signal.convolve2d(blur, np.full((2, 2), 0.5))
    np.testing.assert_allclose(stage.covariance[0], scipy.signal.correlate2d(halved, halved)[::2, ::2])


@settings(max_examples=10)
@given(spans(70), spans(200))
def test_any_tile_has_the_bits_of_the_whole_plane_at_three_scales(down, across):
    assert_tiles_alike(Bm3d(scales=3, search_radius=3).stages(), down, across, correlated())


@pytest.mark.parametrize("scales", [2, 3])
def test_each_scale_leaves_less_of_pure_noise(scales):
    noise = np.random.default_rng(0).normal(size=(1, 200, 200)).astype(np.float32)

    def left(scales):
        estimate = None
        for stage in Bm3d(scales=scales, search_radius=4).stages():
            estimate = run(stage, noise, estimate)
        return estimate.std()

    assert left(scales) < 0.97 * left(scales - 1)
