"""Which kind of store an output is, and what it can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.zarr.array_writer import write_array
from pipeline.formats.zarr.output import Output
from pipeline.image import Source


def check_zarr(source: Source, output: str, dtype: np.dtype[Any] | None) -> list[str]:
    if source.group or output.lower().endswith(".ome.zarr") or len(source.images) > 1:
        raise InputError(f"{output}: only one image, to a plain .zarr, can be written.")
    return []


def write_zarr(
    source: Source, staged: Sequence[str], output: str, destination: str, report: Mapping[str, Any]
) -> None:
    write_array(source.images[0], staged[0], Output(destination), report)
