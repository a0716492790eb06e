"""Keep the passwords and signatures in URLs out of reports, messages and logs."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.errors import InputError, UnreachableError

_HIDDEN = "***"
_SECRETS = (
    # A password may hold a slash, but then it does not start like a port.
    re.compile(r"(://)([^\s/@:]*:(?!\d+/)[^\s@]*)(?=@)"),
    re.compile(r"(https?://)([^\s/@:]+)(?=@)"),
    re.compile(r"(://[^\s?]*\?)([^\s'\"]*[^\s'\".,:)])"),
)
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_SHORTEST_SECRET = 8
"""Outside a URL, anything shorter may well be a word of the message."""

_STORE_LIBRARIES = (
    *("aiobotocore", "aiohttp", "azure", "botocore", "fsspec"),
    *("gcsfs", "google", "paramiko", "urllib3"),
)
_USERS_FAULTS = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "ParamValidationError")


def redact(text: str) -> str:
    """Fit to show or store: without the user, password and query of any URL, and valid as Unicode."""
    for pattern in _SECRETS:
        text = pattern.sub(rf"\1{_HIDDEN}", text)
    return _as_unicode(text)


def _as_unicode(text: str) -> str:
    """JSON readers and databases refuse the bytes of a name that is not UTF-8, so they become escapes."""
    return text.encode(errors="backslashreplace").decode()


def is_store_failure(error: Exception) -> bool:
    """Whether it comes from a store's library, and is not the user's to mend."""
    library = type(error).__module__.partition(".")[0]
    return library in _STORE_LIBRARIES and type(error).__name__ not in _USERS_FAULTS


@contextmanager
def plain_errors(*places: object) -> Iterator[None]:
    """A store's own errors become OSError or InputError, and none gives away a secret of these URLs."""
    handled = sys.exception()
    try:
        yield
    except Exception as error:
        # Tidying up after an interruption may fail, as when `shutil.rmtree` closes a folder twice.
        if isinstance(error.__context__, KeyboardInterrupt) and error.__context__ is not handled:
            raise error.__context__ from None
        urls = [str(place) for place in places if place]
        message = _without(redact(str(error)), urls)
        if type(error).__name__ in _USERS_FAULTS:
            reason = " ".join(message.split()).rstrip(".")
            raise InputError(f"{reason}. Check the URL and the store's credentials.") from None
        if is_store_failure(error):
            raise OSError(message or type(error).__name__) from None
        if message != _as_unicode(str(error)):
            kind = type(error) if isinstance(error, InputError | UnreachableError) else OSError
            raise kind(message) from None
        # A traceback would show the errors that led to this one.
        if any(redact(url) != _as_unicode(url) for url in urls):
            raise error from None
        raise


def _without(message: str, urls: list[str]) -> str:
    """Libraries also quote a URL in pieces, as a bucket or a path."""
    found = [match[2] for url in urls for pattern in _SECRETS for match in pattern.finditer(url)]
    secrets = {*found, *(piece for secret in found for piece in re.split("[:/&]", secret))}
    secrets |= {os.environ.get(name, "") for name in _SECRET_VARIABLES}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET or secret in found:
            message = message.replace(secret, _HIDDEN)
    return message
