import numpy as np
import pytest

from engine.noise.patterns import is_labels, is_mosaic, is_wrapped
from tests.engine.noise.scenes import cells, gaussian, mosaic, poisson, wrap

SCENE = 20 + 200 * cells(96)
ROWS, COLUMNS = np.indices(SCENE.shape)

PLANES = {
    "a mask": (lambda noise: 255.0 * (SCENE + 30 * noise > 120), is_labels),
    "classes": (lambda noise: np.digitize(SCENE + 5 * noise, [60, 100, 140, 180]) * 1.0, is_labels),
    "phase": (lambda noise: wrap(ROWS * COLUMNS / 400 + 0.4 * noise), is_wrapped),
    "phase in whole numbers": (
        lambda noise: np.round(2048 + 651 * wrap(COLUMNS / 9 + 0.2 * noise)),
        is_wrapped,
    ),
    "a mosaic": (lambda noise: mosaic(SCENE) + 8 * noise, is_mosaic),
    "a plain scene": (lambda noise: SCENE + 8 * noise, None),
    "a steep ramp": (lambda noise: 3 * ROWS + 2 * COLUMNS + 0.1 * noise, None),
    "odd and even columns": (lambda noise: SCENE + 20 * (COLUMNS % 2) + 3 * noise, None),
    "few counts": (lambda noise: poisson(SCENE / 800, int(abs(noise[0, 0]) * 1e6)), None),
    "print": (lambda noise: 200 * ((ROWS // 5 + COLUMNS // 3) % 2) + 25 * noise, None),
    "a clipped scene": (lambda noise: (2 * SCENE - 100 + 20 * noise).round().clip(0, 255), None),
}


@pytest.mark.parametrize("name", PLANES)
def test_each_pattern_is_told_from_the_others_in_every_draw(name):
    draw, wanted = PLANES[name]
    for seed in range(20):
        windows = draw(gaussian(SCENE.shape, seed=seed))[None]
        assert [test for test in (is_labels, is_wrapped, is_mosaic) if test(windows)] == [wanted] * bool(
            wanted
        )
