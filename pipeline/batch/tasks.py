"""Small images side by side on a cluster, each as one task."""

import pickle
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

from pipeline.batch.processes import Tried
from pipeline.batch.results import Due, Result
from pipeline.batch.turn import Silent, try_turn
from pipeline.cluster import ended_on_cluster
from pipeline.cluster.orders import program_digest
from pipeline.job.progress import Progress
from pipeline.job.settings import Job


def as_tasks(client: Any, dues: Iterator[Due], job: Job, progress: Progress) -> Generator[Tried, None, None]:
    job = job.model_copy(update={"scheduler": None, "workers": 1})
    tasks = ((pickle.dumps((due.absolute(), job)), None, due) for due in dues)
    with closing(ended_on_cluster(client, __name__, tasks, progress.note)) as ended:
        for due, result in ended:
            try:
                tried = result()
            except ConnectionError:  # With the scheduler lost, every other image would fail too.
                raise
            except Exception:
                tried = None
            yield due, tried


def carry_out(program: str, order: bytes, _: None) -> Result | None:
    if program != program_digest():
        return None
    due, job = pickle.loads(order)
    return try_turn(due, job, Silent())
