"""The plug-in in a real napari window: `make check-napari`. SCREENSHOT=file.png keeps a picture of it."""

import os
import threading

import dask.array as da
import napari
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt

import pipeline
from tests.pipeline.scenes import noisy_scene, rmse


@pytest.fixture
def viewer(qtbot):
    viewer = napari.Viewer()
    viewer.window.resize(1300, 850)
    yield viewer
    viewer.close()


class User:
    """Opens the panel from the installed manifest, and works it with the mouse and the keyboard."""

    def __init__(self, viewer, qtbot):
        self.qtbot = qtbot
        self.panel = viewer.window.add_plugin_dock_widget("tiledenoise", "Denoise")[1]
        self.wait()

    def wait(self):
        self.qtbot.waitUntil(lambda: self.panel.layer.enabled, timeout=120_000)
        self.qtbot.wait(100)
        return self.panel.runner.messages.value

    def click(self, button):
        self.qtbot.mouseClick(button.native, Qt.MouseButton.LeftButton)

    def run(self, button):
        self.click(self.panel[button])
        return self.wait()


def test_the_noise_is_shown_a_trial_lies_over_the_view_and_the_layer_is_denoised(viewer, qtbot):
    noisy = noisy_scene((2, 700, 900), "uint8")
    layer = viewer.add_image(
        noisy, name="cells", scale=(3, 0.5, 0.5), translate=(6, 40, -7), colormap="green"
    )
    user = User(viewer, qtbot)
    assert user.panel.noise.value == pipeline.estimate_noise(noisy).describe()
    viewer.dims.set_point(0, 9)
    viewer.scene.camera.center = layer.data_to_world((1, 300, 500))[1:]
    user.wait()
    for user.panel.strength.value in (2, 1.2):
        user.run("try_on_the_view")
    if "SCREENSHOT" in os.environ:
        viewer.screenshot(os.environ["SCREENSHOT"], canvas_only=False, flash=False)
    assert [layer.name for layer in viewer.layers] == ["cells", "cells trial"]
    trial, expected = viewer.layers[1], pipeline.denoise(noisy, strength=1.2)
    assert np.allclose(layer.world_to_data(trial.data_to_world((0, 0, 0))), (1, 44, 244))
    assert rmse(trial.data, expected[1:, 44:556, 244:756]) < 1
    assert user.panel.layer.choices == (layer,)

    assert user.run("denoise_the_layer") == "Added cells denoised."
    assert [layer.name for layer in viewer.layers] == ["cells", "cells denoised"]
    result = viewer.layers[1]
    assert np.array_equal(result.data, expected)
    assert np.array_equal(result.extent.world, layer.extent.world)
    assert (result.colormap.name, result.contrast_limits) == ("green", layer.contrast_limits)


def test_a_trial_of_a_turned_colour_pyramid_is_at_full_resolution_and_in_place(viewer, qtbot):
    noisy = np.moveaxis(noisy_scene((3, 2400, 2000), "uint8"), 0, -1)
    viewer.add_points(ndim=3)
    levels = [da.from_array(noisy[::step, ::step], (300, 300, 3)) for step in (1, 2, 4)]
    layer = viewer.add_image(levels, rotate=20, translate=(5, 9), affine=[[2, 0, 1], [0, 2, 3], [0, 0, 1]])
    user = User(viewer, qtbot)
    viewer.reset_view()
    viewer.scene.camera.center = layer.data_to_world((1000, 800))
    user.wait()
    assert (user.panel.axes.value, layer.data_level > 0) == ("YXS", True)
    user.run("try_on_the_view")
    trial = viewer.layers[-1]
    assert (trial.data.shape, trial.rgb) == ((512, 512, 3), True)
    assert np.allclose(layer.world_to_data(trial.data_to_world((511, 511))), (1255, 1055))
    assert 9 < rmse(trial.data, noisy[744:1256, 544:1056]) < 11


def test_the_window_answers_during_a_run_and_cancel_adds_no_layer(viewer, qtbot):
    gate, noisy = threading.Event(), noisy_scene((40, 4000))
    gate.set()

    def slow(block):
        assert threading.current_thread() is threading.main_thread() or gate.wait(60)
        return block

    viewer.add_image(da.from_array(noisy, 500).map_blocks(slow, meta=noisy), cache=False)
    user = User(viewer, qtbot)
    gate.clear()
    user.click(user.panel.denoise_the_layer)
    qtbot.wait(200)
    assert not user.panel.denoise_the_file.enabled
    user.click(user.panel.runner.cancel)
    gate.set()
    assert user.wait().endswith("Cancelled.")
    assert len(viewer.layers) == 1
    assert user.run("denoise_the_layer").startswith("Added")


def test_the_file_of_a_layer_is_denoised_and_never_overwritten_unasked(viewer, qtbot, tmp_path):
    noisy = noisy_scene((90, 120), "uint16")
    tifffile.imwrite(tmp_path / "in.tif", noisy)
    viewer.open(tmp_path / "in.tif")
    user = User(viewer, qtbot)
    user.panel.output.value = output = tmp_path / "out.tif"
    assert user.run("denoise_the_file") == f"Wrote {output}"
    user.panel.method.value = "nlm"
    assert "overwrite" in user.run("denoise_the_file")
    assert np.array_equal(tifffile.imread(output), pipeline.denoise(noisy))
    user.panel.overwrite.value = True
    user.run("denoise_the_file")
    assert np.array_equal(tifffile.imread(output), pipeline.denoise(noisy, "nlm"))


def test_mistakes_and_warnings_are_told_in_the_panel(viewer, qtbot):
    user = User(viewer, qtbot)
    assert user.run("try_on_the_view") == "Open an image first."
    assert user.run("denoise_the_file") == "Give the file to denoise."
    faint = np.random.default_rng(0).poisson(2, (2, 64, 64)).astype(np.uint8)
    viewer.add_image(faint, axis_labels=("channel", "y", "x"))
    user.wait()
    assert (user.panel.axes.value, user.panel.noise.value.count("channel")) == ("CYX", 2)
    assert "Warning: The signal or the noise spans only a few steps" in user.run("try_on_the_view")
    viewer.scene.camera.center = (9000, 9000)
    user.wait()
    assert user.run("try_on_the_view") == "No part of faint is in view."
    user.panel.axes.value = "YX"
    qtbot.keyClick(user.panel.axes.native, Qt.Key.Key_Return)
    assert "one letter for each" in user.wait()
    viewer.layers.clear()
    assert user.run("denoise_the_layer") == "Open an image first."


def test_a_layer_that_is_removed_during_a_run_gives_way_to_the_next(viewer, qtbot):
    first, second = noisy_scene((200, 200)), noisy_scene((2, 64, 64), sigma=3)
    viewer.add_image(second)
    user = User(viewer, qtbot)
    user.panel.layer.value = viewer.add_image(first)
    user.wait()
    user.click(user.panel.denoise_the_layer)
    viewer.layers.remove("first")
    user.wait()
    user.wait()
    assert np.array_equal(viewer.layers["first denoised"].data, pipeline.denoise(first))
    assert user.panel.noise.value == pipeline.estimate_noise(second).describe()
