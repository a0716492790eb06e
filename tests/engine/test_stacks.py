"""What the stages that work across planes promise the schedule, and that they do what they say."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
from hypothesis import given, settings

from engine.across import events, spectra
from engine.methods import METHODS
from engine.spots import TAPS
from engine.stage import StackNoise, Tile
from tests.engine import naive
from tests.engine.scenes import correlated, drifting, run, run_stack, white
from tests.engine.test_stages import spans

every_method = pytest.mark.parametrize(
    ("name", "preset"), list(product(["bm3d", "nlm"], ["fast", "default", "best"]))
)


def stages(name, preset, depth):
    return *METHODS[name].from_preset(preset, {}).stack_stages(depth), events.KeepEvents()


@every_method
@settings(max_examples=6)
@given(spans(22).filter(lambda planes: planes[0] > 3), spans(24), spans(90))
def test_any_tile_has_the_bits_of_the_whole_stack(name, preset, planes, rows, columns):
    shape, parts = zip(planes, rows, columns, strict=True)
    noisy, previous, noise = drifting(shape), None, StackNoise(correlated(), (0.3,))
    for stage in stages(name, preset, shape[0]):
        whole = run_stack(stage, noisy, previous, noise)
        np.testing.assert_array_equal(
            run_stack(stage, noisy, previous, noise, parts)[0], whole[0][np.ix_(*parts)]
        )
        assert np.isfinite(whole).all()
        previous = whole


@every_method
def test_a_stage_allocates_no_more_than_it_says(name, preset):
    tile = Tile(range(70), range(90), (70, 90), range(20, 26), 50)
    for number, stage in enumerate(stages(name, preset, tile.depth)):
        noisy = drifting((6 + 2 * stage.depth_halo, 70 + 2 * stage.halo, 90 + 2 * stage.halo))
        arguments = noisy, noisy if number else None, tile, StackNoise(white())
        stage.on_stack(*arguments)
        tracemalloc.start()
        stage.on_stack(*arguments)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak + noisy.nbytes * (1 + bool(number)) <= stage.working_bytes(1, 70, 90, 6)


@pytest.mark.parametrize("channels", [1, 3])
def test_nlm_across_planes_agrees_with_its_plain_statement(channels):
    (stage,) = METHODS["nlm"](stack_radius=2).stack_stages(4)
    noisy, noise, within = (
        drifting((4, 11, 21), channels),
        StackNoise(correlated(channels), (0.4, 0.1)),
        stage.within,
    )
    covariance, padded = (
        noise.covariance.mean(axis=0),
        np.pad(noisy.astype(float), [(0, 0), (0, 0), (8, 8), (8, 8)], "symmetric"),
    )
    sums, totals = padded * within.own_weight, np.full(padded.shape[1:], within.own_weight)
    for z, other, dy, dx in product(range(4), range(4), range(-2, 3), range(-2, 3)):
        if abs(z - other) <= stage.depth_halo and (z != other or dy or dx):
            match = np.roll(padded[:, other], (-dy, -dx), (1, 2))
            distance = scipy.ndimage.uniform_filter(
                np.mean((match - padded[:, z]) ** 2, axis=0), within.patch_size
            )
            variance = naive.lag(covariance, 0, 0)
            expected = 2 * (variance - noise.between(z - other) * naive.lag(covariance, dy, dx))
            weights = np.exp(-np.maximum(distance - expected, 0) / (within.h**2 * variance))
            pooled = scipy.ndimage.uniform_filter(weights, within.middle)
            sums[:, z] += pooled * match
            totals[z] += pooled
    np.testing.assert_allclose(
        run_stack(stage, noisy, None, noise), (sums / totals)[..., 8:-8, 8:-8], atol=2e-3
    )


def test_spectra_are_kept_as_plainly_stated():
    rng = np.random.default_rng(0)
    removed = (
        rng.normal(size=(12, 30, 40)) * np.linspace(0.7, 1.8, 40)
        + rng.normal(size=(12, 1, 1)) * (np.arange(30) > 20)[:, None]
    )
    smooth = scipy.ndimage.correlate(removed, np.outer(spectra.TAPS, spectra.TAPS)[None] / 6)

    # Each pixel takes the strongest of the nine that hold it.
    windows = np.pad(smooth, [(0, 0), (1, 1), (1, 1)], "symmetric")
    windows = np.array([windows[:, y : y + 30, x : x + 40] for y, x in product(range(3), repeat=2)])
    smooth = np.take_along_axis(windows, (windows**2).sum(axis=1, keepdims=True).argmax(axis=0)[None], 0)[0]

    def share(values):
        low, high = scipy.stats.chi2.isf(scipy.stats.norm.sf([spectra.FAINTEST, spectra.SURE]), 12)
        return np.interp((values**2).sum(axis=0), [low, high], [0, 1])

    whole, along = share(removed), smooth * (smooth * removed).sum(axis=0) / (smooth**2).sum(axis=0)
    wanted = whole * removed + (1 - whole) * share(smooth) * along
    previous = np.full(removed.shape, 5, np.float32)
    kept = run(spectra.KeepSpectra(), previous + removed.astype(np.float32), previous) - previous
    assert 0.2 < np.mean(wanted.any(axis=0)) < 0.8
    # The limits are an approximation, so they are compared away from them.
    clear = (
        (whole == 1) & (share(0.93 * removed) == 1)
        | (share(1.03 * removed) == 0) & (share(0.93 * smooth) == 1)
        | (share(1.03 * removed) + share(1.03 * smooth) == 0)
    )
    np.testing.assert_allclose(kept[:, clear], wanted[:, clear], atol=1e-4)


def test_events_are_kept_as_plainly_stated():
    rng, (y, x) = np.random.default_rng(0), np.indices((40, 60))
    spots = [np.exp(-((y - rng.uniform(0, 40)) ** 2 + (x - rng.uniform(0, 60)) ** 2) / 12) for _ in range(18)]
    clean = np.reshape(spots * rng.normal(0, 3, (18, 1, 1)), (6, 3, 40, 60)).sum(axis=1)
    noisy, previous = clean + rng.normal(size=clean.shape), 0.7 * clean + rng.normal(0, 0.1, clean.shape)
    smooth = scipy.ndimage.correlate(previous, np.outer(TAPS, TAPS)[None])
    before, after = smooth[[1, 0, 1, 2, 3, 4]], smooth[[1, 2, 3, 4, 5, 4]]
    rise = smooth - smooth.clip(np.minimum(before, after), np.maximum(before, after))
    total, size, energy, overlap = (
        scipy.ndimage.correlate(term, np.ones((1, 11, 11))) + 1e-12
        for term in (rise, abs(rise), rise**2, rise * (noisy - previous))
    )
    gain = (overlap / energy).clip(0, events.MOST) * (energy > (events.FAINTEST / (1 + events.MOST)) ** 2)
    gain *= ((energy + overlap) / np.sqrt(energy) - events.FAINTEST).clip(0, 1)
    gain *= np.interp(abs(total) / size, events.ONE_SIGNED, [0, 1])
    added = scipy.ndimage.correlate1d(
        gain * rise, [-events.LEAKED, 1, -events.LEAKED], axis=0, mode="constant"
    )
    assert abs(added).max() > 0.5
    result = run_stack(events.KeepEvents(), *np.float32([[noisy], [previous]]))
    np.testing.assert_allclose(result[0], previous + added, atol=1e-3)
