"""One validated model of a job's settings, for flags, job files and Python keywords alike."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    InstanceOf,
    TypeAdapter,
    ValidationError,
    field_validator,
)

from engine.method import Method
from engine.methods import METHODS
from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.job.file import read_job_file


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value.item() if isinstance(value, np.generic) else value


def _not_empty(path: str) -> str:
    """Pydantic's own check of a length refuses a name that is not UTF-8."""
    if not path:
        raise ValueError("it must be a path")
    return path


_Count = Annotated[int, BeforeValidator(_number), Field(gt=0)]
_Real = Annotated[float, BeforeValidator(_number)]
_Level = Annotated[_Real, Field(ge=0, allow_inf_nan=False)]


class Job(BaseModel):
    """Build one with `make_job`, which checks the settings against each other and words the errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    output: Annotated[str, AfterValidator(_not_empty)] | None = None
    method: str = "bm3d"
    preset: Literal["fast", "default", "best"] = "default"
    parameters: dict[str, Any] = {}
    """The method's own, as given. They win over the preset."""
    sigma: Annotated[tuple[_Level, ...], Field(min_length=1)] | None = None
    noise: str | InstanceOf[NoiseModel] = "auto"
    strength: Annotated[_Level, Field(gt=0)] = 1.0
    across: str = "auto"
    repair: tuple[Literal["gaps", "hot-pixels", "stripes"], ...] = ()
    dtype: str | None = None
    axes: str | None = None
    series: Annotated[int, BeforeValidator(_number), Field(ge=0)] | None = None
    nodata: _Real | None = None
    tile: _Count | None = None
    workers: _Count | None = None
    memory: Annotated[ByteSize, Field(gt=0)] | None = None
    scheduler: Annotated[str, Field(min_length=1)] | None = None
    overwrite: bool = False
    zarr_format: Annotated[int, BeforeValidator(_number), Field(ge=2, le=3)] = 3

    @field_validator("output", "noise", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @field_validator("noise", mode="before")
    @classmethod
    def _stored_model(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        try:
            return NoiseModel.from_dict(value)
        except (KeyError, TypeError) as error:
            raise ValueError('it is not the "noise" of a report') from error

    @field_validator("sigma", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if isinstance(value, str):
            return value.split(",")
        return value if value is None or isinstance(value, list | tuple) else np.atleast_1d(value).tolist()

    @field_validator("repair", mode="before")
    @classmethod
    def _in_one_order(cls, value: Any) -> Any:
        names = value.split(",") if isinstance(value, str) else value
        return (
            sorted({str(name).strip() for name in names} - {""})
            if isinstance(names, list | tuple | set)
            else value
        )

    @field_validator("across")
    @classmethod
    def _axis_letters(cls, value: str) -> str:
        if (word := value.strip().lower()) in ("auto", "none"):
            return word
        letters = re.sub(r"[\s,]", "", value.upper())
        if (
            not re.fullmatch("[A-WZ]{1,3}", letters)
            or len(set(letters)) < len(letters)
            or word in ("no", "off", "yes")
        ):
            raise ValueError(
                "it must be auto, none, or the letters of axes other than Y and X, such as Z or TC"
            )
        return "".join(sorted(letters))

    @field_validator("dtype", mode="before")
    @classmethod
    def _dtype_name(cls, value: Any) -> Any:
        try:
            return None if value is None else np.dtype(value).name
        except (TypeError, SyntaxError):
            raise ValueError("it must be a type such as float32") from None

    @field_validator("memory", mode="before")
    @classmethod
    def _one_size(cls, value: Any) -> Any:
        """Pydantic reads as far as it can, and would take 4,5GB for 4 bytes."""
        if not isinstance(value, str):
            return _number(value)
        if not re.fullmatch(r"(?i)(\d[\d_]*|\d*\.\d+)\s*[a-z]*", value := value.strip()):
            raise ValueError("it is not one size")
        return re.sub(r"(?i)([kmgt]i?)$", r"\1B", value)  # Schedulers and containers write 2G and 2Gi.

    @property
    def denoiser(self) -> Method:
        return METHODS[self.method].from_preset(self.preset, self.parameters)


def make_job(config: str | os.PathLike[str] | None = None, **settings: Any) -> Job:
    """Settings win over the job file `config`, and None means not given. Other names are the method's own."""
    given = _flatten(settings)
    stored = _flatten(read_job_file(config, overridden=given)) if config is not None else {}
    if given.keys() & {"sigma", "noise"}:  # Two ways to say one thing, so either replaces both.
        stored = {key: value for key, value in stored.items() if key not in ("sigma", "noise")}
    merged = stored | given
    try:
        job = Job(**{key: value for key, value in merged.items() if key in Job.model_fields})
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise _bad_value(name, merged[name], error) from None
    if job.method not in METHODS:
        hint = _suggestion(job.method, METHODS)
        raise InputError(f"There is no method {job.method!r}.{hint} The methods are {', '.join(METHODS)}.")
    if job.sigma is not None and job.noise not in ("auto", "gaussian"):
        raise InputError(
            "sigma says that the noise is white and Gaussian, and noise says otherwise. Give only one."
        )
    own = {key: value for key, value in merged.items() if key not in Job.model_fields}
    job = job.model_copy(update={"parameters": _typed_parameters(job.method, own)})
    try:
        _ = job.denoiser
    except ValueError as error:
        raise InputError(f"For {job.method}, {str(error).rstrip('.')}.") from None
    if job.across not in ("auto", "none") and not job.denoiser.stack_stages(2):
        raise InputError(
            f"{job.method}, as it is set, stays within a plane. "
            "Leave out --across, or use a preset of bm3d or nlm."
        )
    return job


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A method's parameters may stand among the settings, or together under "parameters"."""
    nested = settings.get("parameters") or {}
    if not isinstance(nested, Mapping):
        raise InputError("parameters must be a table of the method's own parameters, such as patch_size = 7.")
    if misplaced := sorted(nested.keys() & {*Job.model_fields, "config"}):
        raise InputError(
            f"{misplaced[0]} is a setting of the job, not of the method. Give it as --{misplaced[0]}."
        )
    return {
        key: value
        for key, value in {**nested, **settings}.items()
        if value is not None and key != "parameters"
    }


def _typed_parameters(method: str, values: Mapping[str, Any]) -> dict[str, Any]:
    types: dict[str, Any] = {declared.name: declared.type for declared in fields(METHODS[method])}
    typed = {}
    for name, value in values.items():
        if name not in types:
            owners = [other for other in METHODS if name in {field.name for field in fields(METHODS[other])}]
            hint = _suggestion(name, [*types, *Job.model_fields])
            hint = f" It belongs to {', '.join(owners)}." if owners else hint
            raise InputError(
                f"There is no setting {name!r}.{hint} The parameters of {method} are {', '.join(types)}."
            )
        try:
            kind: Any = (
                Annotated[types[name], BeforeValidator(_number)]
                if types[name] in (int, float)
                else types[name]
            )
            typed[name] = TypeAdapter(kind).validate_python(value)
        except ValidationError as error:
            raise _bad_value(name, value, error) from None
    return typed


def _bad_value(name: str, value: Any, error: ValidationError) -> InputError:
    reason = error.errors()[0]["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if name == "memory":
        reason = "it must be a size such as 2GB"
    if isinstance(value, str) and name != "sigma" and re.search(r"\d,\d", value):
        reason = f"{reason.rstrip('.')}. Write numbers with a decimal point and no comma, as in 4.5"
    shown = "this table" if isinstance(value, Mapping) else repr(value)
    return InputError(f"{name} cannot be {shown}: {reason.rstrip('.')}.")


def _suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
