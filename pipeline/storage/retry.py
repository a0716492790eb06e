"""Asking again when storage fails in a way that may pass."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from pipeline.errors import UnreachableError
from pipeline.storage.credentials import is_store_failure

_PAUSES = (0.1, 0.3, 1.0, 2.0, 4.0, 8.0)

_PATIENCE_SECONDS = 90
"""An attempt may itself take long, by stalling or by its library's own retries."""

_ANSWERS = (FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError, UnreachableError)
_LASTING = {errno.ENOSPC, errno.EROFS, errno.EFBIG, errno.EINVAL, errno.ENAMETOOLONG, errno.ELOOP}

_Result = TypeVar("_Result")


def retried(what: object, request: Callable[[], _Result], *, was_there: bool = False) -> _Result:
    """If `what` was there before, its absence is a failure like any other."""
    pauses, started = iter(_PAUSES), time.monotonic()
    while True:
        try:
            return request()
        except Exception as error:
            if not (was_there if isinstance(error, FileNotFoundError) else _may_pass(error)):
                raise
            pause = next(pauses, None)
            if pause is None or time.monotonic() - started > _PATIENCE_SECONDS:
                reason = str(error).rstrip(".") or type(error).__name__
                raise UnreachableError(f"{what} cannot be reached ({reason}).") from error
        time.sleep(pause)


def _may_pass(error: Exception) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, _ANSWERS) and error.errno not in _LASTING
    return is_store_failure(error)
