"""Working off a backlog: the small images side by side, and then the large ones in turn.

A small one that does not come out right side by side gets a turn too, which mends that or explains it.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from pipeline.batch.backlog import Backlog
from pipeline.batch.processes import in_processes
from pipeline.batch.results import Due, Result, failure
from pipeline.batch.tasks import as_tasks
from pipeline.batch.turn import Silent, Step, directly, take_turn
from pipeline.cluster import find_cluster
from pipeline.job.progress import Progress
from pipeline.resume.stored_report import read_report
from pipeline.storage.credentials import plain_errors, redact

_SMALL_MEGAPIXELS = 8
"""One core does such an image in seconds, and it has too few tiles for many."""
_FEW = 4
"""So few small images take turns too."""


def work_off(backlog: Backlog, progress: Progress, step: Step = directly) -> Generator[Result, None, None]:
    """Yield what becomes of each image that is due. `step` wraps the turn of one that runs alone."""
    backlog.announce(progress)
    if not backlog.due:
        return
    total = sum(due.megapixels for due in backlog.due)
    progress.note(f"Images to denoise: {len(backlog.due)} ({total:.4g} MP)")
    small = [due for due in backlog.due if due.megapixels <= _SMALL_MEGAPIXELS]
    waiting = {due.name: due for due in backlog.due}
    with find_cluster(backlog.job.scheduler) as client, progress.counting(total) as advance:
        if len(small) > _FEW:
            arrived = (due for due in small if _has_arrived(backlog, due))
            with closing(
                as_tasks(client, arrived, backlog.job, progress)
                if client
                else in_processes(arrived, len(small), backlog.job, _Notes(progress))
            ) as tried:
                for due, result in tried:
                    if result and _holds_here(result, due):
                        for warning in result.report["warnings"] if result.report else ():
                            progress.warn(redact(f"{due.name}: {warning}"))
                        advance(waiting.pop(due.name).megapixels)
                        yield replace(result, output=due.output)
        for due in sorted(waiting.values(), key=lambda due: due.megapixels > _SMALL_MEGAPIXELS):
            share = _Share(progress, advance, due)
            result = _alone(backlog, due, share, step)
            share.advance(due.megapixels)
            yield result


def _has_arrived(backlog: Backlog, due: Due) -> bool:
    with suppress(Exception):  # Its own turn meets that again, and tells it.
        return backlog.watches[due.name].has_settled()
    return False


def _holds_here(result: Result, due: Due) -> bool:
    """Another process may have written to storage that only it can see."""
    if result.outcome not in ("denoised", "up_to_date"):
        return True
    with suppress(Exception):
        return (read_report(due.output) or {}).get("fingerprint") == due.fingerprint
    return False


def _alone(backlog: Backlog, due: Due, progress: Progress, step: Step) -> Result:
    watch = backlog.watches[due.name]
    try:
        with plain_errors(due.input, due.output):
            if watch.has_settled():
                return step(due.name, lambda: take_turn(due, backlog.job, progress))()
    except Exception as error:
        if _has_arrived(backlog, due) or not due.input.exists():
            return failure(due.name, error, due.output)
    return Result(due.name, "copying")


class _Notes(Silent):
    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._whole = progress

    def note(self, message: str) -> None:
        self._whole.note(message)


class _Share(Progress):
    """One image's part of the batch's progress."""

    def __init__(self, whole: Progress, advance: Callable[[float], object], due: Due) -> None:
        self._whole, self._advance, self._name, self._left = whole, advance, due.name, due.megapixels

    def note(self, message: str) -> None:
        self._whole.note(redact(f"{self._name}: {message}"))

    def warn(self, message: str) -> None:
        self._whole.warn(redact(f"{self._name}: {message}"))

    @contextmanager
    def counting(self, total: float) -> Iterator[Callable[[float], object]]:
        if total < self._left and not math.isclose(total, self._left):
            self._advance(total - self._left)  # What an earlier run did is taken off the whole.
            self._left = total
        yield self.advance

    def advance(self, megapixels: float) -> None:
        """A step that is retried may count some twice."""
        if (amount := min(megapixels, self._left)) > 0:
            self._left -= amount
            self._advance(amount)
