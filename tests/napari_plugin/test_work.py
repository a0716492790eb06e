"""The plug-in's work, without napari. `make check-napari` runs the rest in a real window."""

import dask.array as da
import numpy as np
import pytest
import zarr

import pipeline
from pipeline.napari_plugin.work import Subject
from tests.pipeline.scenes import noisy_scene, rmse

CHOSEN = {"strength": 1.2, "dtype": None}


@pytest.mark.parametrize("holder", [np.asarray, zarr.array, da.from_array])
def test_a_layer_gives_the_bits_of_the_array_with_progress_up_to_one(holder):
    noisy, shares = noisy_scene((24, 1100), "uint8"), []
    result = Subject(holder(noisy), "YX").denoised(CHOSEN, shares.append)
    assert np.array_equal(result, pipeline.denoise(noisy, **CHOSEN))
    assert shares == sorted(set(shares))
    assert (shares[0], len(shares), shares[-1]) == (0, 4, 1)


def test_a_trial_shows_what_the_whole_run_gives():
    noisy = noisy_scene((2, 60, 260)) * np.float32([1, 3])[:, None, None]
    view = np.s_[1:2, 10:50, 101:150]
    trial, whole = (
        Subject(noisy, "CYX").trial(view, CHOSEN, id),
        pipeline.denoise(noisy, axes="CYX", **CHOSEN),
    )
    assert rmse(trial, whole[view]) < 0.1 * rmse(noisy[view], whole[view])


def test_an_exception_from_the_listener_stops_the_work():
    shares = []

    def stop(share):
        shares.append(share)
        if share:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        Subject(np.zeros((8, 512 * 100)), "YX").denoised({"sigma": 1}, stop)
    assert max(shares) < 1


def test_a_layer_too_large_for_memory_is_sent_to_the_file():
    with pytest.raises(pipeline.InputError, match="Denoise the file instead"):
        Subject(np.broadcast_to(np.float32(0), (2**21, 2**21)), "YX").denoised({}, id)


@pytest.mark.parametrize("axes", ["", "ZYX", "YY", "AB"])
def test_wrong_axes_are_refused(axes):
    subject = Subject(noisy_scene((20, 20)), axes)
    for attempt in (lambda: subject.noise, lambda: subject.denoised({}, id)):
        with pytest.raises(pipeline.InputError, match=r"letter"):
            attempt()
