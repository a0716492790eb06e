import numpy as np
import pytest
import scipy.ndimage

from engine.nlm.offsets import chi_square_fit, make_offsets
from engine.nlm.variants import NlmSvb, Pnlm
from engine.stage import Tile
from tests.engine.nlm import naive
from tests.engine.scenes import correlated, run, scene, white

CASES = pytest.mark.parametrize(
    ("radius", "covariance", "shape"),
    [(2, white(), (4, 100)), (2, correlated(), (50, 4)), (3, correlated(3), (6, 18))],
)


def test_in_white_noise_the_law_is_that_of_the_thesis():
    offsets = make_offsets(6)
    overlap = np.maximum(5 - abs(offsets.dy), 0) * np.maximum(5 - abs(offsets.dx), 0)
    gamma = (2 * 25 + overlap) / (2 * 25)
    np.testing.assert_allclose(chi_square_fit(white(), offsets, 5), [2 * gamma, 25 / gamma])


@CASES
def test_pnlm_agrees_with_the_thesis(radius, covariance, shape):
    method, noisy = Pnlm(search_radius=radius), scene(shape, len(covariance))
    wanted, _ = naive.probabilistic(noisy, covariance, method, validated=False)
    np.testing.assert_allclose(run(*method.stages(), noisy, None, covariance), wanted, atol=3e-4)


@CASES
@pytest.mark.parametrize("settings", [{}, {"trusted_share": 0.0, "tolerance": 12.0, "residual_share": 0.3}])
def test_svb_agrees_with_the_thesis_and_counts_what_it_rejects(settings, radius, covariance, shape):
    method, noisy = NlmSvb(search_radius=radius, **settings), scene(shape, len(covariance))
    noisy[..., : shape[1] // 2] /= 3  # so that some pixels find many matches, whatever the noise
    wanted, share = naive.probabilistic(noisy, covariance, method, validated=True)
    wanted += method.residual_share * scipy.ndimage.uniform_filter(noisy - wanted, (1, 3, 3))
    validated, restore = method.stages()
    estimate = run(restore, noisy, run(validated, noisy, None, covariance), covariance)
    np.testing.assert_allclose(estimate, wanted, atol=3e-4)
    padded = np.pad(noisy, [(0, 0), *[(validated.halo, validated.halo)] * 2], "symmetric")
    assert 0.01 < share < 0.99
    assert validated.rejected_share(padded, Tile(*map(range, shape), shape), covariance) == pytest.approx(
        share
    )


def test_svb_that_trusts_every_patch_is_pnlm():
    noisy, (validated, _) = scene((20, 30)), NlmSvb(trusted_share=1.0).stages()
    np.testing.assert_allclose(run(validated, noisy), run(*Pnlm().stages(), noisy), atol=1e-5)


@pytest.mark.parametrize("kind", [Pnlm, NlmSvb])
def test_noise_that_is_the_same_along_a_row_leaves_the_estimate_finite(kind):
    stripes = np.pad(np.ones((1, 1, 9)), [(0, 0), (4, 4), (0, 0)])
    assert np.isfinite(run(kind().stages()[0], scene((20, 30)), None, stripes)).all()
