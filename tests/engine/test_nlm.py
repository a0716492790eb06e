import numpy as np
import pytest
from hypothesis import given, settings

from engine.nlm.method import Nlm
from tests.engine import naive
from tests.engine.scenes import correlated, run, scene, white
from tests.engine.test_stages import assert_tiles_alike, spans


@pytest.mark.parametrize(
    ("settings", "covariance", "shape"),
    [
        ({"search_radius": 2}, white(), (9, 270)),
        ({"search_radius": 2}, correlated(), (130, 7)),
        ({"search_radius": 3, "h": 0.4}, correlated(3), (20, 21)),
        ({"search_radius": 10, "patch_size": 7}, white(), (5, 17)),
        ({"search_radius": 16, "patch_size": 1, "own_weight": 1.0}, white(), (9, 16)),
    ],
)
@pytest.mark.parametrize("aggregation", ["pooled", "averaged"])
def test_nlm_agrees_with_the_paper(settings, covariance, shape, aggregation):
    (stage,) = Nlm(aggregation=aggregation, **settings).one_scale()
    noisy = scene(shape, len(covariance))
    wanted = naive.nlm(noisy, covariance, stage)
    np.testing.assert_allclose(run(stage, noisy, None, covariance), wanted, atol=2e-4)


@settings(max_examples=15)
@given(spans(130), spans(300))
def test_any_tile_has_the_bits_of_the_whole_plane_when_estimates_are_averaged(down, across):
    assert_tiles_alike(Nlm(aggregation="averaged").one_scale(), down, across, correlated(3))


def test_a_feature_that_is_like_no_other_is_left_alone():
    planes = np.zeros((1, 21, 21), np.float32)
    planes[0, 10, 10] = 100
    np.testing.assert_allclose(run(*Nlm().one_scale(), planes), planes, atol=1e-4)
