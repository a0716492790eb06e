"""The dock widget: a layer, its noise, the settings, and what can be run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import napari
from magicgui import widgets

import pipeline
from pipeline.napari_plugin.layers import full_resolution, likely_axes, part_in_view, shown_like
from pipeline.napari_plugin.runner import Runner, text_box
from pipeline.napari_plugin.work import Subject

_METHODS = ("bm3d", "nlm", "lowrank")


class Panel(widgets.Container):
    def __init__(self, napari_viewer: Any) -> None:
        self._viewer = napari_viewer
        self._subject: Subject | None = None
        self._taken: Any = None
        self._trial: Any = None
        self._runner = Runner()
        self._layer = widgets.ComboBox(name="layer", choices=self._images)
        self._axes = widgets.LineEdit(name="axes", tooltip="Y and X span a plane, C holds channels, S is RGB")
        self._noise = text_box("noise", 70)
        self._settings = [
            widgets.ComboBox(name="method", choices=_METHODS),
            widgets.ComboBox(name="preset", choices=("fast", "default", "best"), value="default"),
            widgets.FloatSpinBox(name="strength", value=1, min=0.1, max=10, step=0.1),
            widgets.ComboBox(name="dtype", label="result", choices=[("as the input", ""), ("float32",) * 2]),
        ]
        self._input = widgets.FileEdit(name="input", label="file", tooltip="A path or a URL")
        self._output = widgets.FileEdit(name="output", mode="w", tooltip="By default NAME.denoised.zarr")
        self._overwrite = widgets.CheckBox(name="overwrite", text="Overwrite")
        self._controls = [
            *(self._layer, self._axes, self._noise, *self._settings),
            self._button("Try on the view", self._try_on_the_view),
            self._button("Denoise the layer", self._denoise_the_layer),
            *(self._input, self._output, self._overwrite),
            self._button("Denoise the file", self._denoise_the_file),
        ]
        super().__init__(widgets=[*self._controls, self._runner])
        self._runner.label = ""
        self._runner.busy_changed.connect(self._set_busy)
        self._layer.changed.connect(self._take_layer)
        self._axes.native.editingFinished.connect(self._measure)
        self._take_layer()

    def reset_choices(self, *_: Any) -> None:
        """napari calls it when the layers change. A list that is left empty sends no signal of its own."""
        super().reset_choices()
        self._take_layer()

    def _button(self, text: str, action: Callable[[], None]) -> Any:
        def act() -> None:
            try:
                action()
            except pipeline.InputError as error:
                self._runner.clear()
                self._runner.say(str(error))

        button = widgets.PushButton(name=text.lower().replace(" ", "_"), text=text)
        button.changed.connect(act)
        return button

    def _images(self, _: Any = None) -> list[tuple[str, Any]]:
        images = (layer for layer in self._viewer.layers if isinstance(layer, napari.layers.Image))
        return [(layer.name, layer) for layer in images if not layer.metadata.get("tiledenoise trial")]

    def _set_busy(self, busy: bool) -> None:
        for control in self._controls:
            control.enabled = not busy
        # The layer may have been removed in the meantime.
        self._take_layer()

    def _take_layer(self) -> None:
        if self._runner.is_busy or (layer := self._layer.value) == self._taken:
            return
        self._taken, self._subject, self._noise.value = layer, None, ""
        if layer is not None:
            self._axes.value = likely_axes(layer)
            self._input.line_edit.value, self._output.line_edit.value = layer.source.path or "", ""
            self._measure()

    def _current(self) -> Subject:
        if self._taken is None:
            raise pipeline.InputError("Open an image first.")
        data, axes = full_resolution(self._taken), self._axes.value.strip().upper()
        if self._subject is None or self._subject.data is not data or self._subject.axes != axes:
            self._subject, self._noise.value = Subject(data, axes), ""
        return self._subject

    def _measure(self) -> None:
        if self._taken is not None and not self._runner.is_busy:
            subject = self._current()
            if not self._noise.value:
                self._runner.start(lambda _: subject.noise, self._show_noise)

    def _show_noise(self, noise: Any) -> str:
        self._noise.value = noise.describe()
        return ""

    def _try_on_the_view(self) -> None:
        subject, layer = self._current(), self._taken
        box = part_in_view(layer, self._viewer.dims, self._viewer.scene.camera.center)
        look = shown_like(layer, box) | {
            "name": f"{layer.name} trial",
            "metadata": {"tiledenoise trial": True},
        }

        def show(pixels: Any) -> str:
            self._show_noise(subject.noise)
            self._trial = self._add_in_place_of_the_trial(pixels, look)
            return "Hide and show the trial layer to compare."

        self._runner.start(partial(subject.trial, box, self._chosen()), show)

    def _denoise_the_layer(self) -> None:
        subject, layer = self._current(), self._taken
        look = shown_like(layer) | {"name": f"{layer.name} denoised"}
        self._runner.start(
            partial(subject.denoised, self._chosen()),
            lambda pixels: f"Added {self._add_in_place_of_the_trial(pixels, look).name}.",
        )

    def _denoise_the_file(self) -> None:
        # Their `value` is a Path, in which a URL would lose a slash.
        path, output = (edit.line_edit.value.strip() for edit in (self._input, self._output))
        if not path:
            raise pipeline.InputError("Give the file to denoise.")
        settings = self._chosen() | {"output": output or None, "overwrite": self._overwrite.value}
        # The file knows its axes best, unless those of its layer were corrected.
        layer = self._taken
        if layer is not None and path == layer.source.path and self._current().axes != likely_axes(layer):
            settings["axes"] = self._current().axes
        self._runner.start(
            lambda listener: pipeline.denoise_file(path, progress=listener, **settings),
            lambda report: f"Wrote {report['output']}",
        )

    def _chosen(self) -> dict[str, Any]:
        return {widget.name: widget.value or None for widget in self._settings}

    def _add_in_place_of_the_trial(self, pixels: Any, look: dict[str, Any]) -> Any:
        if self._trial in self._viewer.layers:
            self._viewer.layers.remove(self._trial)
        return self._viewer.add_image(pixels, **look)
