"""What this process may use of the machine."""

import ctypes
import sys
from pathlib import Path

import psutil
from dask.system import cpu_count

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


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
    """glibc keeps the holes between the blocks that are in use."""
    _call_glibc("malloc_trim", 0)


def share_one_heap() -> None:
    """Otherwise each thread keeps what it has freed, 60 MB in all for two workers. It is for good."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)
    # What one region frees, the next takes again. Fetching it from the system each time costs 6% of a job.
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, 32 << 20)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 160 << 20)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
