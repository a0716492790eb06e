"""Which kind of store an output is, and what it cannot hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.zarr.arrange import mixes_channels, ome_letters
from pipeline.formats.zarr.array_writer import write_array
from pipeline.formats.zarr.group_writer import check_group, write_group
from pipeline.formats.zarr.ome_writer import write_ome
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.record import KEY
from pipeline.image import Image, Source


def check_zarr(source: Source, output: str, dtype: np.dtype[Any] | None) -> list[str]:
    """Refuse what `output` cannot hold, and return warnings. Zarr holds every `dtype`."""
    if _keeps_structure(source, output):
        return check_group(source)
    ome = _is_ome(output)
    if not ome and len(source.images) > 1:
        raise InputError(
            f"{source.path} has {len(source.images)} series, and a .zarr output is one array. Choose one "
            f"with --series (0 to {len(source.images) - 1}), or write them all to an .ome.zarr."
        )
    warnings = [warning for image in source.images for warning in _axis_warnings(image)] if ome else []
    if source.group:
        warnings.append(
            "OME-Zarr holds only the images: the group's coordinates, attributes and other arrays are left "
            "out. A plain .zarr keeps them."
        )
    if private := dict.fromkeys(name for image in source.images for name in _without_a_place(image, ome)):
        warnings.append(
            f"{'OME-Zarr' if ome else 'A Zarr array'} has no standard place for: {', '.join(private)}. That "
            f"is kept under the attribute '{KEY}', which other programs ignore."
        )
    return list(dict.fromkeys(warnings))


def write_zarr(
    source: Source, staged: Sequence[str], output: str, destination: str, report: Mapping[str, Any]
) -> None:
    """Assemble the output at `destination` from the staged arrays, which stay whole."""
    store = Output(destination)
    if _keeps_structure(source, output):
        write_group(source, staged, store, report, pyramids=_is_ome(output))
    elif _is_ome(output):
        write_ome(source.images, staged, store, report)
    else:
        write_array(source.images[0], staged[0], store, "", report)
    store.finish()


def _is_ome(output: str) -> bool:
    return output.rstrip("/").lower().endswith(".ome.zarr")


def _keeps_structure(source: Source, output: str) -> bool:
    return source.group and (source.ome or not _is_ome(output))


def _axis_warnings(image: Image) -> list[str]:
    warnings = [
        f"OME-Zarr has no axis {old}, so it is stored as {new}. Say what it is with --axes."
        for old, new in ome_letters(image).items()
        if old not in (new, "S")
    ]
    if mixes_channels(image):
        warnings.append("OME-Zarr has one channel axis, so each sample of each channel becomes a channel.")
    return warnings


def _without_a_place(image: Image, ome: bool) -> list[str]:
    metadata = image.metadata
    place = metadata.georeference
    held = {
        "georeferencing": place and (ome or (not (place.crs and place.transform) and place.tiff_tags)),
        "rational polynomial coefficients": place and "RPCCoefficientTag" in place.tiff_tags,
        "pixel size": not ome and any(axis.spacing for axis in metadata.axes.values()),
        "channel names and colours": not ome and any(c.name or c.colour for c in metadata.channels),
        "each band's scale, offset and unit": len({(c.scale, c.offset, c.unit) for c in metadata.channels})
        > 1,
        "orientation": metadata.orientation != 1,
        "min-is-white": metadata.min_is_white and not ome,
        "which channel is alpha": image.alpha is not None,
        "the mask": image.valid is not None and not ome,
    }
    return [name for name, present in held.items() if present] + list(metadata.tiff)
