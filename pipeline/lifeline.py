"""A process that another has started ends with it, also when that one is killed."""

import os
import sys
import threading
import time
from contextlib import suppress

import psutil

_POLL_SECONDS = 0.2


def child_command(program: str) -> list[str]:
    """For a Python process that runs these lines. It imports what this one would, and ends with it."""
    start = f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; from {__name__} import end_with"
    return [sys.executable, "-c", f"{start}; end_with({os.getpid()})\n{program}"]


def end_with(pid: int) -> None:
    """The end is abrupt, as any kill is. The next run resumes."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            other = psutil.Process(pid)
            while other.is_running() and other.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()
