from dataclasses import replace

import numpy as np
import pytest

from benchmarks.formats import compare
from pipeline.image import Image

PIXELS = np.array([[[5, 255], [6, 0]], [[7, 255], [8, 255]]], "u1")
BEFORE = Image(PIXELS, PIXELS.shape, PIXELS.dtype, "YXS", alpha=1, nodata=9)


def changed(at, value):
    pixels = PIXELS.copy()
    pixels[at] = value
    return replace(BEFORE, pixels=pixels)


def test_a_changed_valid_pixel_is_counted():
    assert compare(BEFORE, changed((0, 0, 0), 4)) == (3, 1)


@pytest.mark.parametrize(
    ("after", "fault"),
    [
        (changed((0, 1, 0), 4), "invalid pixels or alpha"),
        (changed((0, 0, 1), 254), "invalid pixels or alpha"),
        (changed((0, 0, 0), 9), "validity"),
        (replace(BEFORE, nodata=None), "nodata"),
        (replace(BEFORE, dtype=np.dtype("u2")), "uint16"),
        (replace(BEFORE, shape=(2, 3, 2)), "shape"),
    ],
)
def test_each_kind_of_fault_fails_the_check(after, fault):
    with pytest.raises(ValueError, match=fault):
        compare(BEFORE, after)
