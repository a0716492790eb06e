import numpy as np
import pytest
from scipy import optimize

from engine.noise.nnls import nnls


@pytest.mark.parametrize("shape", [(64, 120), (30, 10), (5, 1)])
def test_it_fits_as_well_as_scipy(shape):
    for seed in range(20):
        draws = np.random.default_rng(seed)
        design, target = draws.random(shape).cumsum(axis=seed % 2), draws.normal(1, 1, shape[0])
        amounts = nnls(design, target)
        assert amounts.min() >= 0
        assert np.linalg.norm(design @ amounts - target) == pytest.approx(optimize.nnls(design, target)[1])
