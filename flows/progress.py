"""A run's progress, as Prefect's log and progress bar."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, cast
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact

from flows.cancelling import Cancellation, is_cancelled
from pipeline.job.progress import Progress
from pipeline.storage.credentials import redact

_UPDATE_SECONDS = 5.0


class RunProgress(Progress):
    def __init__(self, logger: "logging.Logger | logging.LoggerAdapter[Any]") -> None:
        # Prefect cannot look up the run's logger from dask's threads.
        self._logger = logger

    def note(self, message: str) -> None:
        self._logger.info(redact(message))

    def warn(self, message: str) -> None:
        self._logger.warning(redact(message))

    @contextmanager
    def counting(self, total: float) -> Iterator[Callable[[float], object]]:
        started, done = time.monotonic(), 0.0
        ended, cancelled = threading.Event(), threading.Event()

        def advance(megapixels: float) -> None:
            nonlocal done, total
            if cancelled.is_set():
                raise Cancellation
            total += min(megapixels, 0)
            done = min(done + max(megapixels, 0), total)

        def status() -> tuple[float, str]:
            if done >= total:
                return 100, f"{total:.4g} MP denoised"
            if not done:
                return 0, f"{total:.4g} MP to denoise"
            rate = done / (time.monotonic() - started)
            left = timedelta(seconds=round((total - done) / rate))
            return 100 * done / total, f"{done:.4g} of {total:.4g} MP, {rate:.3g} MP/s, {left} left"

        def show() -> None:
            bar, is_last = None, False
            while not is_last:
                is_last, (percent, text) = ended.is_set(), status()
                with suppress(Exception):
                    if bar is None:
                        bar = cast(UUID, create_progress_artifact(percent, description=text))
                    else:
                        update_progress_artifact(bar, percent, description=text)
                    if not is_last and is_cancelled():
                        cancelled.set()
                ended.wait(_UPDATE_SECONDS)

        # A server that is slow, or away for a while, must not hold up hours of work.
        showing = threading.Thread(target=contextvars.copy_context().run, args=[show], daemon=True)
        showing.start()
        try:
            yield advance
            done = total
        finally:
            ended.set()
            showing.join(_UPDATE_SECONDS)
