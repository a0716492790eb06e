"""The `tiledenoise` attribute: the run report, and what no convention has a place for."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from pipeline.errors import InputError
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node, damaged
from pipeline.image import Image
from pipeline.image.metadata import Metadata

KEY = "tiledenoise"
ARRAY_MASK = "valid"
LABEL_MASK = "labels/valid/0"
_FORMAT_VERSION = 1


class Description(BaseModel):
    """An image, but for its pixels and its nodata value."""

    shape: tuple[int, ...]
    axes: str
    name: str = ""
    colour: bool = False
    alpha: int | None = None
    mask: Literal["valid", "labels/valid/0"] | None = None
    """The path of the array that is 1 where pixels are valid, from the node that holds the record."""
    metadata: Metadata = Metadata()


class _Record(BaseModel):
    format_version: int
    report: dict[str, Any] | None = None
    image: Description | None = None


def describe(image: Image, mask: Any) -> Description:
    """`mask` is where the image's mask is stored, if it has one."""
    return Description(
        shape=image.shape,
        axes=image.axes,
        name=image.name,
        colour=image.colour,
        alpha=image.alpha,
        mask=None if image.valid is None else mask,
        # These are stored as the array's own attributes.
        metadata=replace(image.metadata, zarr={}),
    )


def record(report: Mapping[str, Any] | None, image: Description | None) -> dict[str, Any]:
    """The attribute, to be merged with a node's others."""
    content = _Record(
        format_version=_FORMAT_VERSION, report=None if report is None else dict(report), image=image
    )
    # JSON has no NaN, and strict readers refuse a whole store for one, so it becomes text.
    strict = json.loads(json.dumps(content.model_dump()), parse_constant=str)
    return {KEY: {key: value for key, value in strict.items() if value is not None}}


def read_description(store: InputStore, node: Node) -> Description | None:
    stored = node.attributes.get(KEY)
    if stored is None:
        return None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > _FORMAT_VERSION:
        raise InputError(
            f"{store.path} was written by a newer tiledenoise (format {version}). Upgrade to read it."
        )
    try:
        image = _Record.model_validate(stored).image
    except ValidationError as error:
        raise damaged(store, f"its '{KEY}' attribute is malformed") from error
    if image and not (
        len(set(image.axes)) == len(image.axes) == len(image.shape) and {*"YX"} <= {*image.axes}
    ):
        raise damaged(store, f"the axes in its '{KEY}' attribute do not fit its shape")
    return image
