"""A process that another has started ends with it, also when that one is killed."""

import os
import threading
import time
from contextlib import suppress

import psutil

_POLL_SECONDS = 0.2


def end_with(pid: int) -> None:
    """The end is abrupt, as any kill is. The next run resumes."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            other = psutil.Process(pid)
            while other.is_running() and other.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()
