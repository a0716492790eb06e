"""Run tasks on a dask.distributed cluster. It takes a second to import, so only a run on one does."""

import importlib
import itertools
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from pipeline.cluster.orders import program_digest
from pipeline.errors import InputError
from pipeline.image import Box

Task = tuple[bytes, Box, float]
"""An order, a box of its image, and the megapixels that it counts for."""
_Tag = TypeVar("_Tag")

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 1.0
_TASKS_PER_THREAD = 2
"""The least in flight: one that runs, and one at hand for when it ends."""
_BACKLOG_SECONDS = 30
"""The work in flight for each thread. An adaptive cluster asks for a thread for every 5 s that it sees."""
_LONGEST_BACKLOG = 2048
"""In tasks, each of which holds its order in the scheduler's memory."""


@contextmanager
def find_cluster(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`. Without an address, the active client, or else None."""
    if address is None:
        yield _active_client()
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, AssertionError, RuntimeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error}). "
            "Check that it runs, and give its address as tcp://HOST:PORT."
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close()


def denoise_on_cluster(
    client: Any, tasks: Iterator[Task], note: Callable[[str], object]
) -> Generator[float, None, None]:
    return run_on_cluster(client, "pipeline.cluster.orders", tasks, note)


def run_on_cluster(
    client: Any, module: str, tasks: Iterator[Task], note: Callable[[str], object]
) -> Generator[float, None, None]:
    """Yield each task's megapixels once it is done. The first that fails ends them all."""
    with closing(ended_on_cluster(client, module, tasks, note)) as ended:
        for megapixels, result in ended:
            result()
            yield megapixels


def ended_on_cluster(
    client: Any, module: str, tasks: Iterator[tuple[Any, Any, _Tag]], note: Callable[[str], object]
) -> Generator[tuple[_Tag, Callable[[], Any]], None, None]:
    """Have the module's `carry_out` take each task's first two values. As each ends, yield the third,
    and a function that returns its result or raises its error.

    However this ends, the tasks that have not begun are cancelled.
    """
    executor, entry = client.get_executor(pure=False), _entry(module)
    running: dict[Future[Any], _Tag] = {}
    durations: deque[float] = deque(maxlen=16)
    threads, counted = None, -_RECOUNT_SECONDS
    try:
        while True:
            if time.monotonic() - counted >= _RECOUNT_SECONDS:
                before, threads, counted = threads, _count_threads(client), time.monotonic()
                if not threads and threads != before:
                    note("The cluster has no workers. Waiting for one.")
            # A cluster that scales by itself starts no worker until there is a task.
            room = _in_flight(max(threads or 0, 1), durations) - len(running)
            for order, box, tag in itertools.islice(tasks, max(room, 0)):
                running[executor.submit(entry, program_digest(), order, box)] = tag
            if not running:
                return
            for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                if not (future.cancelled() or future.exception()):
                    durations.append(future.result()[1])
                yield running.pop(future), partial(_result, future)
    finally:
        with suppress(Exception):  # The scheduler may be gone.
            executor.shutdown(wait=False)


def _in_flight(threads: int, durations: Sequence[float]) -> int:
    """Enough to make an adaptive cluster grow, and few enough that another job soon gets its turn."""
    backlog = threads * _BACKLOG_SECONDS * len(durations) / max(sum(durations), 1e-3)
    return _TASKS_PER_THREAD * threads + min(int(backlog), _LONGEST_BACKLOG)


def _active_client() -> Any:
    """None within a task, which might wait for ever on others that have no thread."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return None
        with suppress(ValueError):
            return distributed.default_client()
    return None


def _entry(module: str) -> Callable[..., tuple[Any, float]]:
    """A nested function is sent by value, so the scheduler needs no tiledenoise, and a worker can say so."""

    def entry(*arguments: Any) -> tuple[Any, float]:
        carry_out, started = importlib.import_module(module).carry_out, time.perf_counter()
        return carry_out(*arguments), time.perf_counter() - started

    # dask shows tasks, and learns how long they take, by this name.
    entry.__name__ = f"tiledenoise_{module.rpartition('.')[2]}"
    return entry


def _count_threads(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except (OSError, AttributeError, RuntimeError, CancelledError):
        # A client that has lost its scheduler has None in its place.
        raise _scheduler_lost() from None


def _result(future: Future[Any]) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()[0]
    except ImportError as error:
        raise InputError(
            f"A worker cannot import tiledenoise ({error}). Install it on every worker, and restart them."
        ) from None
    except KilledWorker:
        raise OSError(
            "Workers died again and again on one region, perhaps for lack of memory. "
            "Give each 400 MB, and 300 MB more for each thread. The same command resumes."
        ) from None
    except CancelledError:
        raise _scheduler_lost() from None


def _scheduler_lost() -> OSError:
    return ConnectionError("The dask scheduler was lost, or cancelled the work. The same command resumes.")
