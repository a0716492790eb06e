import numpy as np
import pytest

from engine.nlm.variants import NlmPixel, NlmRibm
from tests.engine.nlm import naive
from tests.engine.scenes import correlated, run, scene, white

AUTOMATIC = {"adaptive": "best-match", "h": 1.0, "power": 2, "noise_correction": 0.0, "centre_weight": 0.0}


@pytest.mark.parametrize(
    ("settings", "covariance", "shape"),
    [
        ({"search_radius": 1}, white(), (4, 270)),
        ({"search_radius": 1, "centre_weight": 0.2, "kernel_width": 1.5}, correlated(), (100, 4)),
        ({"search_radius": 3, "adaptive": "deviation", "own_weight": 0.1}, correlated(3), (9, 18)),
        ({"search_radius": 2, "adaptive": "best-match", "noise_correction": 0.5}, correlated(3), (9, 10)),
        ({"search_radius": 8, **AUTOMATIC}, white(), (5, 6)),
    ],
)
@pytest.mark.parametrize("kind", [NlmPixel, NlmRibm])
def test_pixelwise_nlm_agrees_with_the_paper(kind, settings, covariance, shape):
    method, noisy = kind(**settings), scene(shape, len(covariance))
    wanted = naive.pixelwise(noisy, covariance, method, turned=kind is NlmRibm)
    np.testing.assert_allclose(run(*method.stages(), noisy, None, covariance), wanted, atol=3e-4)


@pytest.mark.parametrize("quarters", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_only_ribm_finds_a_patch_that_is_turned_or_mirrored(quarters, mirrored):
    noisy = 100 * scene((23, 23))
    patch = noisy[0, 8:15, 8:15]
    noisy[0, 8:15, 16:] = np.rot90(patch.T if mirrored else patch, quarters) + 0.1
    settings, here = {"search_radius": 8, "h": 0.1}, np.s_[0, 11, 11]
    ribm, plain = (run(*kind(**settings).stages(), noisy)[here] - noisy[here] for kind in (NlmRibm, NlmPixel))
    assert ribm == pytest.approx(0.05, abs=1e-3)  # halfway to the copy
    assert plain == pytest.approx(0 if quarters or mirrored else 0.05, abs=1e-3)


@pytest.mark.parametrize("kind", [NlmPixel, NlmRibm])
@pytest.mark.parametrize("adaptive", ["deviation", "best-match"])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e12])
def test_an_adaptive_h_keeps_extreme_planes_finite(kind, adaptive, scale):
    noisy = np.sign(scene((30, 40))) * np.float32(scale)
    for power in (1, 2):
        method = kind(adaptive=adaptive, power=power, h=0.01, centre_weight=0.0)
        assert np.isfinite(run(*method.stages(), noisy)).all()


@pytest.mark.parametrize("kind", [NlmPixel, NlmRibm])
def test_the_best_match_does_not_depend_on_the_tile(kind):
    (stage,), noisy = kind(**AUTOMATIC).stages(), scene((110, 270))
    tile = run(stage, noisy, rows=range(40, 101), columns=range(93, 130))
    np.testing.assert_array_equal(tile, run(stage, noisy)[:, 40:101, 93:130])


def test_the_automatic_filter_needs_no_noise_level():
    (stage,), noisy = NlmPixel(**AUTOMATIC).stages(), scene((30, 40))
    np.testing.assert_allclose(run(stage, noisy, None, white() / 16), run(stage, noisy), atol=1e-4)
