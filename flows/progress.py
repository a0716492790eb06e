"""A run's progress, as Prefect's log and progress bar."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, cast
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact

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
        started = shown = time.monotonic()
        done, bar = 0.0, None

        def show(percent: float, text: str) -> None:
            nonlocal bar, shown
            with suppress(Exception):  # A server that is away for a while must not stop hours of work.
                if bar is None:
                    bar = cast(UUID, create_progress_artifact(percent, description=text))
                else:
                    update_progress_artifact(bar, percent, description=text)
            shown = time.monotonic()

        def advance(megapixels: float) -> None:
            nonlocal done
            done = min(done + megapixels, total)
            if (now := time.monotonic()) - shown >= _UPDATE_SECONDS:
                rate = done / (now - started)
                left = timedelta(seconds=round((total - done) / rate))
                show(100 * done / total, f"{done:.0f} of {total:.0f} MP, {rate:.3g} MP/s, {left} left")

        show(0, f"{total:.4g} MP to denoise")
        yield advance
        show(100, f"{total:.4g} MP denoised")
