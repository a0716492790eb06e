"""What this process may use of the machine."""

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
