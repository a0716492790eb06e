"""Job files: a job's settings, stored as TOML."""

import codecs
import os
import re
import tomllib
from collections.abc import Container
from pathlib import Path
from typing import Any

from pipeline.errors import InputError

_FORMAT_VERSION = 1

ESTIMATES = ("auto", "gaussian", "poisson-gaussian", "speckle", "rician")
"""The values of `noise` that are not paths."""

_PATHS = ("output", "noise")
_QUOTED_PATH = re.compile(
    rf'^([ \t]*(?:{"|".join(_PATHS)})[ \t]*=[ \t]*)"([^"\n]*)"(?=[ \t]*(#|$))', re.MULTILINE
)
_MEANT_ESCAPE = re.compile(r"\\(\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")

_REMEDIES = {
    r"[^\S \t\n]": "It has a no-break space or the like. Type a plain one.",
    r"[\u201c-\u201e\u2018\u2019]": 'It has curly quotes. Type straight ones: ".',
    r"\\": "Within double quotes a backslash is special. Write / in its place.",
    r"=\s*-?\d+,\d": "Write a decimal point, as in 4.5, and a list in brackets, as in [4, 5].",
    "": 'Write lines such as method = "nlm".',
}
"""For a line that is not TOML, by what it holds."""


def read_job_file(path: str | os.PathLike[str], overridden: Container[str] = ()) -> dict[str, Any]:
    """The settings, not yet validated. Paths in the file are relative to the file."""
    settings = _parse(path)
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
    for key in _PATHS:
        value = settings.get(key)
        is_path = isinstance(value, str) and "://" not in value and value not in ("", *ESTIMATES)
        if is_path and key not in overridden:
            settings[key] = _located(settings[key], Path(path))
    return settings


def refuse_empty(path: str | os.PathLike[str]) -> None:
    """For runs that redo finished work unasked. An editor empties a file for a moment as it saves it."""
    if not _parse(path):
        raise InputError(
            f"The job file {path} is empty, so nothing was done. If it was being saved, run again. "
            "To ask for the defaults, write format_version = 1 in it."
        )


def _parse(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        # Windows editors and PowerShell write a byte-order mark, which TOML does not allow.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = re.sub(r"\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig"))
        return tomllib.loads(_QUOTED_PATH.sub(_as_typed, text))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"The job file {path} is in an unknown text encoding. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        remedy = next(remedy for sign, remedy in _REMEDIES.items() if re.search(sign, line))
        raise InputError(f"The job file {path} is not TOML: {error}. {remedy}") from None


def _as_typed(line: re.Match[str]) -> str:
    r"""TOML would find a tab and a new line in "D:\temp\new.zarr"."""
    is_pasted = "\\" in _MEANT_ESCAPE.sub("", line[2])
    return line[0].replace("\\", "\\\\") if is_pasted else line[0]


def _located(value: str, file: Path) -> str:
    """A file that was written on Windows serves elsewhere too, if its paths are relative."""
    literal = file.parent / os.path.expanduser(value)
    if os.name == "nt" or os.path.exists(literal):
        return str(literal)
    if re.match(r"[a-zA-Z]:[\\/]|\\", value):
        raise InputError(
            f"The job file {file} names {value}, which is a Windows path. Give it as this machine sees it."
        )
    return str(file.parent / os.path.expanduser(value.replace("\\", "/")))
