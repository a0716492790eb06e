"""One image as one array that describes itself."""

from collections.abc import Mapping
from typing import Any

from pipeline.formats.pyramid import mask_image
from pipeline.formats.zarr import cf
from pipeline.formats.zarr.for_gdal import gdal_crs, place_for_gdal
from pipeline.formats.zarr.geozarr import geo_attributes
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.record import ARRAY_MASK, describe, record
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.valid_range import place_within_range
from pipeline.image import Image
from pipeline.storage import Place


def write_array(
    image: Image, staged: Place, output: Output, path: str, report: Mapping[str, Any] | None
) -> None:
    names = _dimension_names(image)
    place_within_range(image, staged, output, path)
    if image.valid is not None:
        # An array has no members, so other readers do not look in this folder, and are not upset by it.
        output.store(mask_image(image), join(path, ARRAY_MASK))
    attributes = geo_attributes(image, names) | cf.array_attributes(image, output.pixels(path).dtype)
    place_for_gdal(image, output, path, names)
    attributes |= gdal_crs(image, output)
    output.array(path, attributes | record(report, describe(image, ARRAY_MASK)), names)


def _dimension_names(image: Image) -> list[str]:
    """The input's own names for the axes, or else their letters."""
    axes, letters = image.metadata.axes, list(image.axes.lower())
    names = [(axes[letter].name if letter in axes else None) or letter.lower() for letter in image.axes]
    return names if len(set(names)) == len(names) else letters
