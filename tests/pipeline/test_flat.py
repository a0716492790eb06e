import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from engine.stage import EachPlane, StackNoise, Tile
from pipeline.schedule.flat import estimate


@given(
    st.integers(1, 4),
    st.integers(1, 20),
    st.integers(1, 20),
    st.floats(0, 0.05),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_pixel_is_left_alone_exactly_where_all_it_sees_is_one_value(
    halo, height, width, share, stripes, seed
):
    def stage(noisy, previous, tile, covariance):
        return np.full((3, height, width), -1, np.float32)

    stage.halo, side = halo, 2 * halo + 1
    rng = np.random.default_rng(seed)
    noisy, previous = (rng.random((2, 3, height + side - 1, width + side - 1)) < share / 6).astype(np.float32)
    if stripes:
        noisy[1, height] = previous[1, height] = 2
    windows = sliding_window_view(np.stack([noisy, previous]), (side, side), (2, 3))
    flat = (np.ptp(windows, axis=(0, 4, 5)) == 0).all(axis=0)
    tile = Tile(range(height), range(width), (height, width))
    result = estimate(EachPlane(stage), [noisy[:, None], previous[:, None]], tile, StackNoise(None))[:, 0]
    assert np.array_equal(result, np.where(flat, noisy[:, halo:-halo, halo:-halo], -1))
