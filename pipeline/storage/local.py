"""A file on this machine, for the libraries that open nothing else."""

import os
import shutil
import tempfile
from functools import lru_cache
from typing import Any

from pipeline.storage.place import Details, Place


def local_file(path: Place) -> os.PathLike[str]:
    """The file itself, or a temporary copy that lasts at least as long as the result."""
    return _copy(path, path.await_details()) if not isinstance(path, os.PathLike) else path.absolute()


class _Copy:
    def __init__(self, path: Place) -> None:
        self._path, self._file = path, tempfile.NamedTemporaryFile(prefix="tiledenoise-")  # noqa: SIM115
        with path.open() as original:
            shutil.copyfileobj(original, self._file, 2**22)
        self._file.flush()

    def __fspath__(self) -> str:
        return self._file.name

    def __reduce__(self) -> tuple[Any, ...]:
        return local_file, (self._path,)


@lru_cache(maxsize=1)
def _copy(path: Place, _version: Details) -> _Copy:
    """A job opens its input several times."""
    return _Copy(path)
