"""A run's progress on the console."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from pipeline.job.progress import Progress

_BAR = "{percentage:3.0f}% |{bar}| {rate_noinv_fmt}, {remaining} left"


class ConsoleProgress(Progress):
    """To stderr: a bar on a terminal, and otherwise a plain line for each tenth of the work.

    An advance by less than nothing takes that much off the total.
    """

    def note(self, message: str) -> None:
        tqdm.write(message, file=sys.stderr)

    def warn(self, message: str) -> None:
        self.note(f"Warning: {message}")

    @contextmanager
    def counting(self, total: float) -> Iterator[Callable[[float], object]]:
        if sys.stderr.isatty():
            # A container's terminal may report a size of 0, at which tqdm would draw nothing.
            columns = min(os.get_terminal_size(sys.stderr.fileno()).columns or 80, 80) - 1
            # Regions end in bursts, so only the mean rate is steady.
            with tqdm(total=total, unit=" MP", bar_format=_BAR, smoothing=0, ncols=columns, nrows=24) as bar:

                def draw(megapixels: float) -> None:
                    bar.total += min(megapixels, 0)
                    bar.update(min(max(megapixels, 0), bar.total - bar.n))

                yield draw
            return
        started, done, shown = time.perf_counter(), 0.0, 0

        def advance(megapixels: float) -> None:
            nonlocal done, shown, total
            if megapixels <= 0:
                total += megapixels
                return
            done += megapixels
            if (percent := round(100 * done / total)) // 10 > shown:
                shown, rate = percent // 10, done / (time.perf_counter() - started)
                left = tqdm.format_interval(max(total - done, 0) / rate)
                self.note(f"{percent:3d}%, {rate:.3g} MP/s, {left} left")

        yield advance
