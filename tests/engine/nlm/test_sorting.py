import numba
import numpy as np
import pytest

from engine.nlm.sorting import RUN, sort, sorting_network
from engine.simd import LANES


@numba.njit
def sort_columns(keys, network):
    sort(keys, network)


@pytest.mark.parametrize("radius", range(1, 18))
def test_the_distances_of_any_window_are_sorted(radius):
    count = (2 * radius + 1) ** 2 - 1
    keys = np.random.default_rng(radius).integers(count, size=(count, LANES)).astype(np.float32)
    wanted = np.sort(keys, axis=0)
    sort_columns(keys, sorting_network(count // RUN))
    np.testing.assert_array_equal(keys, wanted)
