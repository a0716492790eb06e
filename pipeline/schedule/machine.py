"""What this process may use of the machine."""

import ctypes
import sys
from pathlib import Path

import psutil
from dask.system import cpu_count


def core_count() -> int:
    """Within the CPU affinity and a container's quota."""
    return cpu_count()


def memory_limit() -> int:
    """The machine's memory in bytes, or a container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):  # No such control group, or "max".
            continue
    return min(limits)


def release_free_memory() -> None:
    """glibc keeps what a thread has freed for that thread, where the next step of a job cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
