"""Which kind of store an output is, and what it cannot hold."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.target import Target
from pipeline.formats.tiff.geotiff import has_rpcs
from pipeline.formats.zarr.arrange import mixes_channels, ome_letters
from pipeline.formats.zarr.array_writer import write_array
from pipeline.formats.zarr.for_gdal import lacks_coordinates
from pipeline.formats.zarr.group_writer import check_group, write_group
from pipeline.formats.zarr.ome_writer import write_ome
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.record import KEY
from pipeline.image import Image, Source
from pipeline.storage import Place


def check_zarr(source: Source, target: Target) -> list[str]:
    """Refuse what the target cannot hold, and return warnings. Zarr holds every type."""
    if _keeps_structure(source, target):
        return check_group(source, target.zarr_format) + _for_gis(source, target)
    ome = target.is_ome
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
    return list(dict.fromkeys(warnings)) + _for_gis(source, target)


def write_zarr(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    """Assemble the output at `destination` from the staged arrays, which stay whole."""
    store = Output(destination, target.zarr_format, target.tasks)
    if _keeps_structure(source, target):
        write_group(source, staged, store, report, pyramids=target.is_ome)
    elif target.is_ome:
        write_ome(source.images, staged, store, report)
    else:
        write_array(source.images[0], staged[0], store, "", report)
    store.finish()


def _keeps_structure(source: Source, target: Target) -> bool:
    return source.group and (source.ome or not target.is_ome)


def _for_gis(source: Source, target: Target) -> list[str]:
    placed = [image for image in source.images if image.metadata.georeference]
    if placed and target.zarr_format == 3:
        return [
            "GDAL 3.12 and QGIS cannot open this sharded Zarr. For them, give -o NAME.tif or --zarr-format 2."
        ]
    if any(map(lacks_coordinates, placed)):
        return ["GDAL places no rotated grid or single line in Zarr. For that, give -o NAME.tif."]
    return []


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
        "rational polynomial coefficients": place and has_rpcs(place.tiff_tags),
        "pixel size": not ome and any(axis.spacing for axis in metadata.axes.values()),
        "channel names and colours": not ome and any(c.name or c.colour for c in metadata.channels),
        "each band's scale, offset and unit": len({(c.scale, c.offset, c.unit) for c in metadata.channels})
        > 1,
        "orientation": metadata.orientation != 1,
        "min-is-white": metadata.min_is_white and not ome,
        "which channel is alpha": image.alpha is not None,
        "the mask": image.valid is not None and not ome,
    }
    # The colours of bands are in their order, and alpha is named above.
    items = [item for item in metadata.tiff.get("GDAL metadata", ()) if item.get("role") != "colorinterp"]
    others = [name for name in metadata.tiff if name != "GDAL metadata" or items]
    return [name for name, present in held.items() if present] + others
