"""Runs of one schedule that overlap, or that were cut short.

A concurrency limit in Prefect rests on a lease. That crashes a live run when the server restarts, and may
block the schedule for good after a reboot. A file lock needs no server, and ends with its process.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import locket
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.runtime import deployment, flow_run
from prefect.settings import get_current_settings
from prefect.states import Crashed

from pipeline.storage import parse
from pipeline.storage.digests import digest


@contextmanager
def only_run(*subject: str) -> Iterator[bool]:
    """Whether no other run of this deployment is at work on the subject, on this machine."""
    if not deployment.id:
        yield True
        return
    name = digest([socket.gethostname(), str(deployment.id), *subject])
    last = parse(get_current_settings().home) / "tiledenoise" / name
    with ExitStack() as stack:
        is_alone = True
        try:
            os.makedirs(last.parent.text, exist_ok=True)
            stack.enter_context(locket.lock_file(f"{last}.lock", timeout=0))
            if former := last.read_if_present():
                mark_crashed(id={"any_": [former.decode()], "not_any_": [flow_run.id]})
            last.write(str(flow_run.id).encode())
        except locket.LockError:
            is_alone = False
        except OSError:  # The home cannot be written. Claims still keep runs off each other's images.
            pass
        yield is_alone


def mark_crashed(**where: object) -> None:
    """For runs whose process is gone. Prefect would show them as running for ever."""
    unended = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(
            flow_run_filter=FlowRunFilter.model_validate({"state": unended, **where})
        ):
            message = "Its process was killed. The next run resumes its work."
            client.set_flow_run_state(run.id, Crashed(message=message), force=True)
