import numpy as np
import pytest

from engine.methods import METHODS
from tests.engine.scenes import correlated, run


@pytest.mark.parametrize("name", [name for name in METHODS if "nlm" in name])
@pytest.mark.parametrize("preset", ["fast", "default", "best"])
@pytest.mark.parametrize("level", [0, -3.3, 1e12])
def test_a_constant_plane_comes_back_unchanged(name, preset, level):
    planes, estimate = np.full((3, 12, 20), level, np.float32), None
    for stage in METHODS[name](**METHODS[name].presets[preset]).stages():
        estimate = run(stage, planes, estimate, correlated(3))
        np.testing.assert_array_equal(estimate, planes)
