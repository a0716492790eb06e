"""The tasks that make the parts of a large output, on this machine's threads or on the cluster."""

import io
import itertools
import math
import pickle
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from pipeline.cluster import find_cluster, run_on_cluster
from pipeline.cluster.orders import program_digest
from pipeline.errors import InputError
from pipeline.formats.target import Tasks, Work
from pipeline.image import Box
from pipeline.job.versions import RELEASE
from pipeline.repair.layer import Layer
from pipeline.schedule.plan import Plan
from pipeline.storage import Place
from pipeline.storage.credentials import plain_errors
from pipeline.storage.disk import Disk

_LEAST_BYTES = 2**25
"""A smaller image is written in less time than it takes to keep its parts."""


@contextmanager
def assembly_tasks(
    plans: Sequence[Plan], staging: Place, scheduler: str | None, note: Callable[[str], object]
) -> Iterator[Tasks | None]:
    """None if every image is small."""
    if all(math.prod(plan.image.shape) * plan.dtype.itemsize < _LEAST_BYTES for plan in plans):
        yield None
        return
    folder = staging / f"parts-{RELEASE}"
    with find_cluster(scheduler) as client:
        # A part takes no more memory than measuring the noise of a channel does.
        here = partial(_on_threads, max(plan.noise_threads for plan in plans))
        yield Tasks(folder, partial(_on_cluster, client, staging, note) if client else here)


def _on_threads(threads: int, work: Work, boxes: Iterable[Box]) -> None:
    boxes, running = iter(boxes), set[Future[None]]()
    with ThreadPoolExecutor(threads, "part") as pool:
        while running := running | {
            pool.submit(work, box) for box in itertools.islice(boxes, threads - len(running))
        }:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()


def _on_cluster(
    client: Any, staging: Place, note: Callable[[str], object], work: Work, boxes: Iterable[Box]
) -> None:
    # No two orders are alike, so no worker serves one from what it opened for an earlier run.
    _ForWorkers(file := io.BytesIO()).dump((work, staging, uuid.uuid4()))
    order = file.getvalue()
    for _ in run_on_cluster(client, __name__, ((order, box, 0) for box in boxes), note):
        pass


class _ForWorkers(pickle.Pickler):
    """A worker has another current folder, and keeps its own estimates for a repair."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Disk):
            return value.absolute().__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        if isinstance(value, Layer):
            return type(value), (value.below, value.as_image().dtype)
        return NotImplemented


def carry_out(program: str, order: bytes, box: Box) -> None:
    worker = f"The worker on {socket.gethostname()}"
    if program != program_digest():
        raise InputError(f"{worker} has another version of tiledenoise. Install the same one everywhere.")
    work, staging, _ = _unpack(order)
    with plain_errors(staging):
        if not staging.exists():
            raise InputError(f"{worker} cannot see {staging.parent}. Every worker must, at the same path.")
        work(box)


_unpack = lru_cache(maxsize=2)(pickle.loads)
