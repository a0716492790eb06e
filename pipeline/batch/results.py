"""An image that is to be denoised, and what became of each."""

from dataclasses import dataclass
from typing import Any, Literal

from pipeline.errors import InputError
from pipeline.storage import Place
from pipeline.storage.credentials import redact

Outcome = Literal["denoised", "up_to_date", "copying", "claimed", "ignored", "failed"]


@dataclass(frozen=True)
class Due:
    name: str
    """How the user knows the image."""
    input: Place
    output: Place
    fingerprint: dict[str, str]
    megapixels: float
    bytes: int
    """Of the output's pixels, before compression."""


@dataclass(frozen=True)
class Result:
    name: str
    outcome: Outcome
    output: Place | None = None
    error: str | None = None
    kept: Place | None = None
    """Where the result of an earlier image of this name now is."""
    report: dict[str, Any] | None = None


def failure(name: str, error: Exception, output: Place | None = None) -> Result:
    explained = isinstance(error, InputError | OSError) and str(error)
    return Result(name, "failed", output, redact(explained or repr(error)))
