"""A real dask scheduler and worker processes on this machine."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.hosts import HERE, Host

_ROOT = Path(__file__).parent.parent
_QUIET = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def scheduler(folder: Path, host: Host = HERE) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """Yields its address and its process."""
    file = folder / "scheduler.json"
    file.unlink(missing_ok=True)
    with _dask(["scheduler", "--port", "0", "--scheduler-file", str(file)], folder, host) as process:
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            if process.poll() is not None:
                raise RuntimeError("The scheduler did not start.")
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"], process


@contextmanager
def workers(
    address: str, count: int, folder: Path = _ROOT, host: Host = HERE
) -> Iterator[list[subprocess.Popen[bytes]]]:
    """One thread each. They import this checkout if they start in it."""
    command = ["worker", address, "--nthreads", "1", "--no-nanny"]
    with ExitStack() as stack:
        yield [stack.enter_context(_dask(command, folder, host)) for _ in range(count)]


@contextmanager
def _dask(arguments: list[str], folder: Path, host: Host) -> Iterator[subprocess.Popen[bytes]]:
    command = host.command(sys.executable, "-m", "dask", *arguments, "--host", host.address, *_QUIET)
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()
