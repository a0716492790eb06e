"""Calling a format's library: it is loaded when needed, and its complaints become one refusal."""

import errno
import importlib
import logging
import re
import struct
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pipeline.errors import InputError, UnreachableError
from pipeline.formats.tiff.pages import damaged
from pipeline.storage import Place
from pipeline.storage.credentials import is_store_failure
from pipeline.storage.retry import retried

_OPTIONAL = {
    *("astropy", "czifile", "h5py", "hdf5plugin", "liffile", "mrcfile"),
    *("ncempy", "nd2", "netCDF4", "nibabel", "pydicom"),
}
"""Each is installed by the name that it is imported by."""
_OF_STORAGE = (UnreachableError, ConnectionError, TimeoutError, FileNotFoundError, PermissionError)
_OF_A_BAD_OFFSET = (errno.EINVAL, errno.EOVERFLOW)
_OF_PARSING = (LookupError, AttributeError, TypeError, UnicodeError, struct.error)
_QUOTED_BYTES = re.compile(r"\bb['\"]")

_Result = TypeVar("_Result")
_filtering = threading.RLock()

# These log damage before they fail on it, and without a handler Python would print that.
for _library in ("czifile", "liffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def load(name: str, path: Place) -> Any:
    """A function of this package, as "mrc.reader.open_mrc". `path` is the file that needs it."""
    module, _, function = name.rpartition(".")
    try:
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)
    except ModuleNotFoundError as error:
        if (package := (error.name or "").partition(".")[0]) not in _OPTIONAL:
            raise
        packages = "h5py hdf5plugin" if package == "h5py" else package
        raise InputError(
            f"{path} needs {package}, which is not installed. Run: pip install {packages}"
        ) from None


@contextmanager
def decoding(path: Place) -> Iterator[None]:
    """Each library has its own errors for bad data, and many use a bare OSError."""
    try:
        yield
    except (InputError, MemoryError, *_OF_STORAGE):
        raise
    except Exception as error:
        code = error.errno if isinstance(error, OSError) else None
        if is_store_failure(error) or (code and code > 0 and code not in _OF_A_BAD_OFFSET):
            raise
        reason = " ".join(str(error).split()).rstrip(".")[:200]
        is_telling = reason and not isinstance(error, _OF_PARSING) and not _QUOTED_BYTES.search(reason)
        raise damaged(path, reason if is_telling else "a part of it is missing or malformed") from error


@contextmanager
def opening(path: Place) -> Iterator[None]:
    """A library's warnings are of headers that it has mended, and may quote what they hold."""
    with _filtering, warnings.catch_warnings(action="ignore"), decoding(path):
        try:
            yield
        except MemoryError:
            raise ValueError("its header states an impossible size") from None


def read_surely(path: Place, read: Callable[[], _Result]) -> _Result:
    """For pixels: damage is refused, and storage that fails is waited for."""

    def attempt() -> _Result:
        with decoding(path):
            return read()

    return retried(path, attempt, was_there=True)


def minc(path: Place) -> InputError:
    """It is HDF5 or NetCDF, but scales each slice in its own way, and may name a patient."""
    return InputError(f"{path} is a MINC file, which tiledenoise does not read. Convert it with mnc2nii.")


def not_intensities(path: Place, what: str) -> InputError:
    return InputError(f"{path} holds {what}, which cannot be denoised. Give an image of real intensities.")
