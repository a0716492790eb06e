"""One run at a time in a work folder. A claim ends with its run, however that ends."""

import json
import os
import posixpath
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import locket
import psutil

from pipeline.errors import InputError, OutputClaimedError
from pipeline.storage.durable import names_in, read_if_present, remove
from pipeline.storage.files import is_local, locate

CLAIM = "tiledenoise.lock"
"""Begins the name of every file that makes a claim."""

_RENEWAL_SECONDS = 3.0
_RENEWALS_MISSED = 10

Confirm = Callable[[], None]
"""Raises OutputClaimedError if the claim has been lost."""


def claim_folder(folder: str, output: str) -> AbstractContextManager[Confirm]:
    taken = OutputClaimedError(f"Another run is writing {output}. Wait, or choose another output.")
    return _lock(folder, taken) if is_local(folder) else _lease(folder, taken)


@contextmanager
def _lock(folder: str, taken: OutputClaimedError) -> Iterator[Confirm]:
    """The system releases a lock when its process dies."""
    path = os.path.join(folder, CLAIM)
    lock = locket.lock_file(path, timeout=0)
    try:
        os.makedirs(folder, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"Cannot write in {os.path.dirname(folder) or '.'}: {error.strerror}. "
            "Choose another output with -o."
        ) from None

    def confirm() -> None:
        """A run that ends deletes the file, and a lock on a deleted file keeps nobody out."""
        if not (os.path.exists(path) and os.path.samestat(os.fstat(descriptor), os.stat(path))):
            raise taken

    try:
        with lock:
            confirm()
            try:
                yield confirm
            finally:
                with suppress(OSError, OutputClaimedError):
                    confirm()
                    if names_in(folder) == [CLAIM]:
                        os.unlink(path)
                        os.rmdir(folder)
    except (locket.LockError, FileNotFoundError) as error:
        if isinstance(error, FileNotFoundError) and error.filename != path:
            raise
        raise taken from None
    finally:
        os.close(descriptor)


@contextmanager
def _lease(folder: str, taken: OutputClaimedError) -> Iterator[Confirm]:
    """An object store has no locks, but only one writer can create a name. The highest number holds."""
    files, root = locate(folder)
    former = _leases(folder)
    if former and _is_alive(f"{folder}/{CLAIM}.{former[-1]}"):
        raise taken
    number = max(former, default=0) + 1
    name, holder = f"{CLAIM}.{number}", {"run": uuid.uuid4().hex, **_process(os.getpid())}

    def write(mode: str) -> None:
        files.pipe_file(
            posixpath.join(root, name), json.dumps(holder | {"at": time.time()}).encode(), mode=mode
        )

    def confirm() -> None:
        held = json.loads(read_if_present(f"{folder}/{name}") or "{}")
        if held.get("run") != holder["run"] or _leases(folder)[-1:] != [number]:
            raise taken

    def renew() -> None:
        while not ended.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # The run itself meets and reports whatever is wrong.
                confirm()
                write("overwrite")

    if not files.async_impl:
        files.makedirs(root, exist_ok=True)
    try:
        # A request that is sent again may find its own first attempt, so `confirm` decides.
        with suppress(FileExistsError):
            write("create")
    except (PermissionError, FileNotFoundError, NotImplementedError) as error:
        raise InputError(
            f"Cannot write in {posixpath.dirname(folder)}: {str(error).rstrip('.') or 'it is read-only'}. "
            "Check the credentials, or choose another output with -o."
        ) from None
    confirm()
    ended, renewing = threading.Event(), threading.Thread(target=renew, name="lease", daemon=True)
    renewing.start()
    try:
        yield confirm
    finally:
        ended.set()
        renewing.join()
        with suppress(Exception):  # A lease that stays behind lapses.
            confirm()
            for each in (*former, number):
                remove(f"{folder}/{CLAIM}.{each}")


def _leases(folder: str) -> list[int]:
    numbers = (name.removeprefix(f"{CLAIM}.") for name in names_in(folder) if name.startswith(CLAIM))
    return sorted(int(number) for number in numbers if number.isdigit())


def _is_alive(lease: str) -> bool:
    """A run on another machine is watched for a renewal, which needs no agreement between clocks."""
    if (seen := read_if_present(lease)) is None:
        return False
    with suppress(ValueError, KeyError):
        holder = json.loads(seen)
        if holder["machine"] == _process(os.getpid())["machine"] and (
            _process(holder["pid"])["started"] != holder["started"]
        ):
            return False
    for _ in range(3 * _RENEWALS_MISSED):
        time.sleep(_RENEWAL_SECONDS / 3)
        if (now := read_if_present(lease)) != seen:
            return now is not None
    return False


def _process(pid: int) -> dict[str, Any]:
    """Containers may share a host's name, and yet number their processes apart."""
    machine, started = socket.gethostname(), None
    with suppress(OSError):
        machine += os.readlink("/proc/self/ns/pid")
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            started = round(process.create_time() - psutil.boot_time(), 1)
    return {"machine": machine, "pid": pid, "started": started}
