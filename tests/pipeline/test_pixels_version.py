"""An unfinished output is resumed by any release with the same PIXELS_VERSION, so results must not drift."""

import numpy as np
import pytest

import pipeline
from pipeline.job.settings import make_job
from pipeline.resume.record import PIXELS_VERSION, as_of

NOISE = {
    "format_version": 1,
    "channels": [{"gain": 1, "read_noise": 2, "offset": 0, "correlation": [[1, 0.1]]}] * 3,
}

# What each version changed: the RMS of what is removed, and of the error that is left.
RECORDED = {
    1: {
        ("bm3d", "fast"): [7.7425, 2.2465],
        ("bm3d", "default"): [7.7106, 2.2347],
        ("bm3d", "best"): [7.6892, 2.2074],
        ("bm3d-basic", "default"): [7.5328, 2.5005],
        ("bm3d-pw", "default"): [7.7813, 2.2434],
        ("nlm", "fast"): [7.9922, 2.7263],
        ("nlm", "default"): [7.7448, 2.8522],
        ("nlm", "best"): [7.6374, 2.9994],
        ("nlm-pixel", "default"): [7.596, 3.0301],
        ("nlm-ribm", "default"): [7.2558, 3.5991],
        ("pnlm", "default"): [7.2014, 3.7487],
        ("nlm-svb", "default"): [7.1502, 3.746],
    },
    2: {
        ("bm3d", "fast"): [7.555, 2.4855],
        ("bm3d", "default"): [7.7376, 2.245],
        ("bm3d", "best"): [7.715, 2.2247],
        ("nlm", "best"): [7.4849, 3.0732],
    },
}


def measure(method, preset, version):
    y, x = np.indices((80, 90))
    clean = np.dstack([40 + 30 * np.sin(x / 5 + y / period) + 50 * (x > y) for period in (3, 7, 11)])
    draws = np.random.RandomState(0)  # The one stream that numpy promises never to change.
    noisy = draws.poisson(clean) + draws.normal(0, 2, clean.shape)
    job = as_of(make_job(method=method, preset=preset), version)
    result = pipeline.denoise(noisy, method, preset=preset, noise=NOISE, **job.parameters)
    return [np.sqrt(np.mean((result - other) ** 2)) for other in (noisy, clean)]


@pytest.mark.parametrize(
    ("version", "method", "preset"), [(version, *key) for version in RECORDED for key in RECORDED[version]]
)
def test_results_change_only_with_the_version_and_earlier_ones_can_still_be_made(version, method, preset):
    assert max(RECORDED) == PIXELS_VERSION
    wanted = RECORDED[version][method, preset]
    assert measure(method, preset, version) == pytest.approx(wanted, rel=3e-4), (
        "If this is meant, raise PIXELS_VERSION."
    )
