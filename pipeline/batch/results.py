"""An image that is to be denoised, and what became of each."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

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

    def absolute(self) -> Self:
        return replace(self, input=self.input.absolute(), output=self.output.absolute())


@dataclass(frozen=True)
class Result:
    name: str
    outcome: Outcome
    output: Place | None = None
    error: str | None = None
    kept_as: str | None = None
    """The name that the result of an earlier image of this name now has."""
    report: dict[str, Any] | None = None

    @property
    def kept(self) -> Place | None:
        return self.output.parent / self.kept_as if self.output and self.kept_as else None


def failure(name: str, error: Exception, output: Place | None = None) -> Result:
    explained = isinstance(error, InputError | OSError) and str(error)
    return Result(name, "failed", output, redact(explained or repr(error)))
