"""Screening, pie slices and the adaptive patch size."""

import numpy as np
import pytest

from engine.nlm.method import Nlm
from engine.nlm.variants import NlmPixel
from tests.engine import naive as patchwise
from tests.engine.nlm import naive
from tests.engine.scenes import correlated, run, scene, white
from tests.engine.test_stages import assert_allocates_no_more_than_it_says, assert_tiles_alike

SCREENINGS = ["partial-distance", "mean-gradient"]
# One patch size and one number of channels, as each other would be compiled too.
every_option = pytest.mark.parametrize(
    "option",
    [*({"screening": name, "patch_size": 5} for name in SCREENINGS), {"shapes": "slices", "patch_size": 5}],
    ids=[*SCREENINGS, "slices"],
)


@pytest.mark.parametrize("screening", SCREENINGS)
def test_screening_drops_the_candidates_that_its_plain_statement_does(screening):
    method = NlmPixel(screening=screening, tolerance=1.5, patch_size=5, search_radius=2, h=3.0)
    noisy, covariance = scene((9, 19), 3), correlated(3)
    wanted = naive.pixelwise(noisy, covariance, method, turned=False, passes=naive.SCREENINGS[screening])
    np.testing.assert_allclose(run(*method.stages(), noisy, None, covariance), wanted, atol=3e-4)
    assert np.abs(wanted - naive.pixelwise(noisy, covariance, method, turned=False)).mean() > 0.05


def test_slices_are_blended_as_in_their_plain_statement():
    method = NlmPixel(shapes="slices", patch_size=5, search_radius=2, h=0.7, own_weight=0.5)
    noisy, covariance = scene((5, 18), 3), correlated(3)
    wanted = naive.slices(noisy, covariance, method)
    np.testing.assert_allclose(run(*method.stages(), noisy, None, covariance), wanted, atol=1e-3)


def test_slices_leave_less_noise_beside_a_sharp_edge_than_a_square():
    radius = np.hypot(*np.indices((32, 32)) - 15.5)
    clean, rim = np.float32([20 * (radius < 10)] * 3), np.abs(radius - 10) < 3
    noisy = clean + np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    slices = run(*NlmPixel(shapes="slices", patch_size=5, search_radius=3).stages(), noisy)
    square = naive.pixelwise(noisy, white(3), NlmPixel(patch_size=5, search_radius=3), turned=False)
    assert np.mean((slices - clean)[:, rim] ** 2) < 0.7 * np.mean((square - clean)[:, rim] ** 2)


@pytest.mark.parametrize("other", [{"adaptive": "deviation"}, {"screening": "mean-gradient"}, {"power": 2}])
def test_slices_refuse_the_weights_whose_risk_is_not_known(other):
    with pytest.raises(ValueError, match="shapes=slices needs"):
        NlmPixel(shapes="slices", **other)


@every_option
def test_an_option_keeps_the_promises_of_a_stage(option):
    (stage,) = NlmPixel(search_radius=3, **option).stages()
    for rows, columns in ((range(33, 70), range(121, 270)), (range(1), range(7, 8))):
        assert_tiles_alike([stage], (70, rows), (270, columns), correlated(3))
    for shape in ((3, 1, 1), (3, 200, 90)):
        assert_allocates_no_more_than_it_says([stage], shape)
    for scale in (0, 1e-30, 1e12):
        assert np.abs(run(stage, np.sign(scene((30, 40), 3)) * np.float32(scale))).max() <= 1.001 * scale
    level = np.full((3, 9, 9), -3.3, np.float32)
    np.testing.assert_array_equal(run(stage, level), level)


@pytest.mark.parametrize("covariance", [white(), correlated(3)], ids=["white", "colour"])
def test_the_large_patch_counts_as_far_as_noise_explains_the_local_variance(covariance):
    noisy = scene((10, 21), len(covariance))
    small, large = (
        patchwise.nlm(noisy, covariance, *Nlm(search_radius=2, patch_size=side, h=h).one_scale())
        for side, h in ((5, 0.6), (9, 0.6 * np.sqrt(5 / 9)))
    )
    padded = np.pad(noisy, [(0, 0), (3, 3), (3, 3)], "symmetric")
    variance = np.lib.stride_tricks.sliding_window_view(padded, (7, 7), (1, 2)).var(axis=(3, 4)).mean(axis=0)
    share = np.minimum(patchwise.lag(covariance.mean(axis=0), 0, 0) / variance, 1)
    (stage,) = Nlm(search_radius=2, h=0.6, patch_growth=4).one_scale()
    np.testing.assert_allclose(
        run(stage, noisy, None, covariance), small + share * (large - small), atol=2e-4
    )
