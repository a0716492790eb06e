"""One image as one array, at the root of a store."""

from collections.abc import Mapping
from typing import Any

from pipeline.formats.pyramid import mask_image
from pipeline.formats.sharded import store_pixels
from pipeline.formats.zarr import cf
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.record import describe, record
from pipeline.image import Image

_MASK = "valid"


def write_array(image: Image, staged: str, output: Output, report: Mapping[str, Any]) -> None:
    names = dimension_names(image)
    output.link_array(staged, "")
    if image.valid is not None:
        # An array has no members, so other readers do not look in this folder, and are not upset by it.
        store_pixels(mask_image(image), output.url(_MASK))
        output.array(_MASK, {}, names)
    description = describe(image, None if image.valid is None else _MASK)
    output.array("", cf.array_attributes(image, output.open("").dtype) | record(report, description), names)
    output.finish()


def dimension_names(image: Image) -> list[str]:
    """The input's own names for the axes, or else their letters."""
    axes, letters = image.metadata.axes, list(image.axes.lower())
    names = [(axes[letter].name if letter in axes else None) or letter.lower() for letter in image.axes]
    return names if len(set(names)) == len(names) else letters
