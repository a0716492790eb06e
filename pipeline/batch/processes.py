"""Small images side by side, in a process for each core. Most of their time is spent holding the GIL.

A pool of `multiprocessing` would run the user's main script again in each process.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any

from pipeline.batch.results import Due, Result
from pipeline.batch.turn import Silent, try_turn
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.lifeline import child_command
from pipeline.schedule.machine import core_count, memory_limit

Tried = tuple[Due, Result | None]

_PROCESS_BYTES = 700_000_000
_IMAGES_PER_PROCESS = 4
"""A process takes a second or two to start."""
_ATTEMPTS = 2

_PROGRAM = f"""
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
from {__name__} import serve
serve()
"""


def in_processes(
    dues: Iterator[Due], count: int, job: Job, progress: Progress
) -> Generator[Tried, None, None]:
    """This process is one of them, so none is waited for until it has started and taken an image."""
    cores, memory = job.workers or core_count(), job.memory or memory_limit()
    lanes = max(min(cores, memory // _PROCESS_BYTES, count // _IMAGES_PER_PROCESS), 1)
    job = job.model_copy(update={"workers": cores // lanes, "memory": job.memory and job.memory // lanes})
    ended: queue.SimpleQueue[Tried] = queue.SimpleQueue()
    lock, taken, given = threading.Lock(), 0, 0

    def take() -> Due | None:
        nonlocal taken
        with lock:
            due = next(dues, None)
            taken += due is not None
            return due

    others: list[_Lane] = []
    try:
        while due := take():
            ended.put((due, try_turn(due, job, progress)))
            # By now the kernels are in the cache, and need not be compiled in every process.
            others += [_Lane(job, take, ended.put) for _ in range(lanes - 1 - len(others))]
            while not ended.empty():
                given += 1
                yield ended.get()
        for _ in range(taken - given):
            yield ended.get()
    finally:
        for lane in others:
            lane.stop()


class _Lane:
    """A thread that feeds one process, and replaces it if it dies."""

    def __init__(self, job: Job, take: Callable[[], Due | None], give: Callable[[Tried], None]) -> None:
        self._job, self._take, self._give = job, take, give
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._is_stopped = threading.Lock(), False
        threading.Thread(target=self._feed, name="lane", daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            if self._process:
                self._process.kill()
                self._process.wait()

    def _feed(self) -> None:
        is_ready = self._start()
        while is_ready and (due := self._take()):
            result: Result | None = None
            try:
                for _ in range(_ATTEMPTS):
                    with suppress(OSError, EOFError, pickle.UnpicklingError):
                        result = self._ask(due.absolute(), self._job)
                        break
                    if not (is_ready := self._start()):
                        break
                else:  # It is not tried in the main process, which it might end too.
                    result = Result(due.name, "failed", due.output, "The process died on it, twice.")
            finally:
                self._give((due, result))
        self._close()

    def _start(self) -> bool:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            self._close()
            with self._lock:
                if self._is_stopped:
                    return False
                self._process = subprocess.Popen(
                    child_command(_PROGRAM), stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
            return self._ask()
        return False

    def _ask(self, *request: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout  # noqa: PT018
        if request:
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def _close(self) -> None:
        if self._process:
            with suppress(OSError), self._process:
                self._process.kill()


def serve() -> None:
    """Say that this process is ready, and then answer each request."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not be taken for an answer.
    answer: object = True
    with suppress(EOFError, BrokenPipeError):
        while True:
            answers.write(pickle.dumps(answer))
            answers.flush()
            due, job = pickle.load(sys.stdin.buffer)
            answer = try_turn(due, job, Silent())
