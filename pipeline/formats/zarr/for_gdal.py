"""Georeferencing as GDAL reads it from Zarr v2: a `_CRS` attribute, and coordinate arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.formats.zarr.output import Output
from pipeline.image import Image
from pipeline.image.metadata import Axis
from pipeline.image.planes import plane_shape


def gdal_crs(image: Image, output: Output) -> dict[str, Any]:
    place = image.metadata.georeference
    if output.zarr_format != 2 or not (place and place.crs):
        return {}
    # GDAL would take a group's coordinates, in kilometres or radians, for the CRS's metres.
    step = image.metadata.axes.get("X", Axis()).spacing
    if step and place.transform and "grid_mapping" in image.metadata.zarr and place.transform[1] > 2 * step:
        return {}
    from pipeline.formats.gdal.georeference import as_wkt  # GDAL takes a while to load.

    return {"_CRS": {"wkt": as_wkt(place.crs)}}


def place_for_gdal(image: Image, output: Output, path: str, names: Sequence[str]) -> None:
    """A lone array has no group for its coordinates. GDAL also looks for them in the array's own folder."""
    place = image.metadata.georeference
    if output.zarr_format != 2 or path or not (place and place.transform) or lacks_coordinates(image):
        return
    left, width, _, top, _, height = place.transform
    for letter, edge, step in (("X", left, width), ("Y", top, height)):
        axis = image.axes.index(letter)
        centres = edge + step * (np.arange(image.shape[axis]) + 0.5)
        output.store(Image(centres, centres.shape, centres.dtype, letter), names[axis])
        attributes = {"axis": letter, "standard_name": f"projection_{letter.lower()}_coordinate"}
        output.array(names[axis], attributes, [names[axis]])


def lacks_coordinates(image: Image) -> bool:
    place = image.metadata.georeference
    transform = place and place.transform
    return bool(transform and (transform[2] or transform[4] or 1 in plane_shape(image)))
