"""One run at a time in a work folder. A claim ends with its run, however that ends."""

import json
import os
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
from pipeline.storage import Place
from pipeline.storage.remote import Remote

CLAIM = "tiledenoise.lock"
"""Begins the name of every file that makes a claim."""

_RENEWAL_SECONDS = 3.0
_RENEWALS_MISSED = 10

Confirm = Callable[[], None]
"""Raises OutputClaimedError if the claim has been lost."""


def claim_folder(folder: Place, output: Place) -> AbstractContextManager[Confirm]:
    taken = OutputClaimedError(f"Another run is writing {output}. Wait, or choose another output.")
    return _lease(folder, taken) if isinstance(folder, Remote) else _lock(folder.text, taken)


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
                    if os.listdir(folder) == [CLAIM]:
                        os.unlink(path)
                        os.rmdir(folder)
    except (locket.LockError, FileNotFoundError) as error:
        if isinstance(error, FileNotFoundError) and error.filename != path:
            raise
        raise taken from None
    finally:
        os.close(descriptor)


@contextmanager
def _lease(folder: Remote, taken: OutputClaimedError) -> Iterator[Confirm]:
    """An object store has no locks, but only one writer can create a name. The highest number holds."""
    former = _leases(folder)
    if former and _is_alive(folder / f"{CLAIM}.{former[-1]}"):
        raise taken
    number = max(former, default=0) + 1
    lease, holder = folder / f"{CLAIM}.{number}", {"run": uuid.uuid4().hex, **_process(os.getpid())}

    def content() -> bytes:
        return json.dumps(holder | {"at": time.time()}).encode()

    def confirm() -> None:
        held = json.loads(lease.read_if_present() or "{}")
        if held.get("run") != holder["run"] or _leases(folder)[-1:] != [number]:
            raise taken

    def renew() -> None:
        while not ended.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # The run itself meets and reports whatever is wrong.
                confirm()
                lease.write(content())

    try:
        # A request that is sent again may find its own first attempt, so `confirm` decides.
        with suppress(FileExistsError):
            lease.create(content())
    except (PermissionError, FileNotFoundError, NotImplementedError) as error:
        raise InputError(
            f"Cannot write in {folder.parent}: {str(error).rstrip('.') or 'it is read-only'}. "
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
                (folder / f"{CLAIM}.{each}").remove()


def _leases(folder: Place) -> list[int]:
    numbers = (name.removeprefix(f"{CLAIM}.") for name in folder.names() if name.startswith(CLAIM))
    return sorted(int(number) for number in numbers if number.isdigit())


def _is_alive(lease: Place) -> bool:
    """A run on another machine is watched for a renewal, which needs no agreement between clocks."""
    if (seen := lease.read_if_present()) is None:
        return False
    with suppress(ValueError, KeyError):
        holder = json.loads(seen)
        if holder["machine"] == _process(os.getpid())["machine"] and (
            _process(holder["pid"])["started"] != holder["started"]
        ):
            return False
    for _ in range(3 * _RENEWALS_MISSED):
        time.sleep(_RENEWAL_SECONDS / 3)
        if (now := lease.read_if_present()) != seen:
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
