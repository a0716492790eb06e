"""One piece of work at a time, in a thread of its own, with a progress bar, a Cancel button and messages."""

import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from magicgui import widgets
from psygnal import Signal
from qtpy.QtCore import QTimer
from superqt.utils import FunctionWorker

from pipeline import InputError
from pipeline.napari_plugin.work import Listener

_POLL_MILLISECONDS = 50


def text_box(name: str, height: int) -> Any:
    box = widgets.TextEdit(name=name)
    box.read_only, box.max_height = True, height
    return box


class Runner(widgets.Container):
    busy_changed = Signal(bool)

    def __init__(self) -> None:
        self._bar = widgets.ProgressBar(name="progress", max=100)
        self._cancel = widgets.PushButton(name="cancel", text="Cancel", enabled=False)
        self._messages = text_box("messages", 110)
        super().__init__(name="runner", widgets=[self._bar, self._cancel, self._messages], labels=False)
        self.margins = 0, 0, 0, 0
        self._worker: Any = None
        self._share = 0.0
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self._cancel.changed.connect(self._stop)

    @property
    def is_busy(self) -> bool:
        return self._worker is not None

    def say(self, message: str) -> None:
        self._messages.value = f"{self._messages.value}\n{message}".strip()

    def clear(self) -> None:
        self._messages.value = ""

    def start(self, work: Callable[[Listener], Any], then: Callable[[Any], str]) -> None:
        """`then` takes the result in the window's thread, and words the outcome."""
        outcome: Future[Any] = Future()

        def listen(share: float) -> None:
            if worker.abort_requested:
                raise CancelledError
            self._share = share

        def run() -> None:
            try:
                outcome.set_result(work(listen))
            except Exception as error:
                outcome.set_exception(error)

        # napari asks such workers to stop when it quits.
        self._worker = worker = FunctionWorker(run)
        worker.warned.connect(self._warn)
        worker.finished.connect(lambda: self._finish(outcome, then))
        self.native.destroyed.connect(worker.quit)
        self._share, self._cancel.enabled = 0.0, True
        self.clear()
        self._poll()
        self._timer.start(_POLL_MILLISECONDS)
        self.busy_changed.emit(True)
        worker.start()

    def _poll(self) -> None:
        # With no range, the bar only shows that something is going on.
        self._bar.native.setRange(0, 100 * (0 < self._share < 1))
        self._bar.native.setValue(int(100 * self._share))

    def _warn(self, shown: tuple[Any, ...]) -> None:
        if shown[1] is UserWarning:
            self.say(f"Warning: {shown[0]}")

    def _stop(self) -> None:
        self._cancel.enabled = False
        self._worker.quit()
        self.say("Stopping after the part in hand.")

    def _finish(self, outcome: Future[Any], then: Callable[[Any], str]) -> None:
        self._timer.stop()
        self._bar.native.setRange(0, 100)
        self._bar.native.setValue(0 if outcome.exception() else 100)
        try:
            self.say(then(outcome.result()))
        except CancelledError:
            self.say("Cancelled.")
        except (InputError, OSError) as error:
            self.say(str(error))
        except Exception as error:
            traceback.print_exc()
            self.say(f"Failed: {error!r}")
        self._worker, self._cancel.enabled = None, False
        self.busy_changed.emit(False)
