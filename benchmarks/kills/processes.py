"""Commands and workers in processes that send themselves a signal at a given step.

A step is a change to a name on disk, or a request to an object store. Counting those, and not seconds,
reaches the short moments in which a result could be lost as often as the long ones, under any load.
"""

import asyncio
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from pipeline.commands.cli import main
from pipeline.storage.remote import Remote

_CHANGES = ("os.rename", "os.link", "os.remove", "os.rmdir")
_SMALL_UNITS = {
    "pipeline.schedule.grid._CHUNK_SIDE": 128,
    "pipeline.schedule.grid._SHARD_SIDE": 256,
    "pipeline.schedule.plan._REGION_SIDE": 512,
    "pipeline.cluster.assembly._LEAST_BYTES": 0,
    "pipeline.formats.zarr.storing._CHUNK_SIDE": 128,
    "pipeline.formats.zarr.storing._SHARD_SIDE": 256,
    "pipeline.formats.tiff.layout._READ_BYTES": 2**16,
    "pipeline.formats.tiff.layout._SMALL_PLANE": 0,
}
"""With these, an image of half a megapixel has many regions, shards and parts."""
_PATIENCE = 600

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["benchmarks.kills.preload", __name__])


@dataclass(frozen=True)
class Kill:
    signal: signal.Signals
    step: int
    delay: float
    """Seconds after the step begins. At 0 it is not taken."""


@dataclass(frozen=True)
class Ending:
    status: int
    steps: int
    said: str


def run_command(arguments: Sequence[str], kill: Kill | None, log: Path, small_units: bool) -> Ending:
    """Returns once the processes that the command started have ended too."""
    with _forked(_command, arguments, kill, log, small_units) as (process, steps):
        process.join(_PATIENCE)
        if process.exitcode is None:
            raise AssertionError(f"the run hangs: {log.read_text()}")
        _await_group(process.pid)
        return Ending(process.exitcode, steps.value, log.read_text())


@contextmanager
def worker(address: str, kill: Kill | None) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether it has died."""
    with _forked(_worker, address, kill, Path(os.devnull), True) as (process, _):
        yield lambda: kill is not None and process.exitcode == -kill.signal


@contextmanager
def _forked(*arguments: Any) -> Iterator[tuple[Any, Any]]:
    steps = _FORKS.RawValue("i")
    process = _FORKS.Process(target=_child, args=(*arguments, steps, dict(os.environ)))
    process.start()
    try:
        yield process, steps
    finally:
        process.kill()
        process.join()


def _await_group(group: int) -> None:
    def is_left(pid: int) -> bool:
        with suppress(OSError, psutil.Error):
            return os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + 30
    while any(map(is_left, psutil.pids())):
        if time.monotonic() > deadline:
            raise AssertionError("the run's processes outlive it")
        time.sleep(0.02)


def _child(
    function: Callable[[Any], int],
    argument: Any,
    kill: Kill | None,
    log: Path,
    small_units: bool,
    steps: Any,
    environment: dict[str, str],
) -> None:
    os.setpgid(0, 0)
    multiprocessing.set_start_method("fork", force=True)  # Otherwise a kill leaves tqdm's semaphore behind.
    os.environ.clear()
    os.environ.update(environment)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, value in _SMALL_UNITS.items() if small_units else ():
        patch(name, value).start()
    numbers, ask = itertools.count(1), Remote._ask

    def step() -> None:
        steps.value = number = next(numbers)
        if kill and number == kill.step and kill.delay:
            threading.Timer(kill.delay, os.kill, [os.getpid(), kill.signal]).start()
        elif kill and number == kill.step:
            os.kill(os.getpid(), kill.signal)

    def asking(*arguments: Any, **options: Any) -> Any:
        step()
        return ask(*arguments, **options)

    patch.object(Remote, "_ask", asking).start()
    sys.addaudithook(lambda event, _: step() if event in _CHANGES else None)
    sys.exit(function(argument))


def _command(arguments: Sequence[str]) -> int:
    try:
        status = main(arguments)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    except KeyboardInterrupt:  # It came as the command returned.
        return 130
    return status


def _worker(address: str) -> int:
    from distributed import Worker

    async def serve() -> None:
        async with Worker(address, nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as serving:
            await serving.finished()

    asyncio.run(serve())
    return 0
