"""Job files: a job's settings, stored as TOML."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from pipeline.errors import InputError

_FORMAT_VERSION = 1

ESTIMATES = ("auto", "gaussian", "poisson-gaussian", "speckle", "rician")
"""The values of `noise` that are not paths."""


def read_job_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings, not yet validated. Paths in the file are relative to the file."""
    try:
        content = Path(path).read_bytes()
        # Windows editors and PowerShell write a byte-order mark, which TOML does not allow.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        settings = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"The job file {path} is in an unknown text encoding. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'The job file {path} is not TOML: {error}. Write lines such as method = "nlm".'
        ) from None
    version = settings.pop("format_version", 1)  # A file without one is of the first, in every release.
    if type(version) is not int or version < 1:
        raise InputError(
            f"In the job file {path}, format_version must be a whole number from 1, without quotes."
        )
    if version != _FORMAT_VERSION:
        raise InputError(
            f"The job file {path} has format_version {version!r}, and this release reads {_FORMAT_VERSION}. "
            "Upgrade tiledenoise."
        )
    if "set" in settings and "parameters" not in settings:  # The table may be named after the flag.
        settings["parameters"] = settings.pop("set")
    for key in ("output", "noise"):
        value = settings.get(key)
        if isinstance(value, str) and "://" not in value and value not in ("", *ESTIMATES):
            settings[key] = str(Path(path).parent / os.path.expanduser(value))
    return settings
