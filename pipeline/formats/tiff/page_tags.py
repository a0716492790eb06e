"""The tags that say what an output's page holds."""

from collections.abc import Mapping
from typing import Any

from pipeline.formats.tiff import gdal_tags, record, tags
from pipeline.formats.tiff.geotiff import Tag, as_tags
from pipeline.formats.tiff.layout import Layout
from pipeline.formats.tiff.units import MICROMETERS
from pipeline.image import Image
from pipeline.image.metadata import Georeference


def page_options(layout: Layout, factor: int, extra: list[Tag]) -> dict[str, Any]:
    image = layout.image
    if image.nodata is not None:
        extra = [*extra, (gdal_tags.NODATA, "s", 0, repr(image.nodata), False)]
    if image.metadata.orientation != 1:
        extra = [*extra, (274, "H", 1, image.metadata.orientation, False)]
    options = {"shape": layout.shape, "dtype": layout.dtype, "software": "tiledenoise", "extratags": extra}
    return options | _colour_options(layout) | _resolution_options(image, factor)


def palette(layout: Layout) -> Any:
    return tags.colormap(layout.image.metadata.tiff, layout.dtype) if layout.samples == 1 else None


def _colour_options(layout: Layout) -> dict[str, Any]:
    image, kept = layout.image, layout.image.metadata.tiff
    if (colormap := palette(layout)) is not None:
        return {"photometric": "palette", "colormap": colormap}
    photometric, own = "miniswhite" if image.metadata.min_is_white else "minisblack", 1
    if layout.samples == 1:
        return {"photometric": photometric, "planarconfig": "contig", "extrasamples": ()}
    if image.colour:
        photometric, own = "rgb", 3
    elif kept.get("colour space") == "CMYK" and layout.samples >= 4:
        photometric, own = "separated", 4
    alpha = "assocalpha" if kept.get("premultiplied alpha") else "unassalpha"
    extra = [
        alpha if sample in (image.alpha, image.metadata.tagged_alpha) else "unspecified"
        for sample in range(own, layout.samples)
    ]
    return {
        "photometric": photometric,
        "planarconfig": "separate" if layout.planar else "contig",
        "extrasamples": extra or None,
    }


def _resolution_options(image: Image, factor: int) -> dict[str, Any]:
    axes = [image.metadata.axes.get(letter) for letter in "XY"]
    sizes = [
        abs(axis.spacing) * MICROMETERS.get(axis.unit or "", 0) for axis in axes if axis and axis.spacing
    ]
    if len(sizes) == 2 and all(sizes) and not image.metadata.georeference:
        densities, unit = [1e4 / size for size in sizes], 3
    elif kept := image.metadata.tiff.get("resolution"):
        densities, unit = [kept["x"], kept["y"]], kept["unit"]
    else:
        return {}
    densities = [density / factor for density in densities]
    # A TIFF ratio is of two 32-bit integers.
    fits = all(1e-6 < density < 2**32 - 1 for density in densities) and unit in range(1, 6)
    return {"resolution": tuple(densities), "resolutionunit": unit} if fits else {}


def as_written(georeference: Georeference) -> Georeference:
    from pipeline.formats.gdal.georeference import completed

    return completed(georeference)


def first_page_tags(layout: Layout, report: Mapping[str, Any] | None) -> list[Tag]:
    image, metadata = layout.image, layout.image.metadata
    items = [*metadata.tiff.get("GDAL metadata", []), record.record_item(image, layout.shape, report)]
    if len(metadata.channels) == layout.samples:
        items += gdal_tags.channel_items(metadata.channels)
    found = [
        *as_tags(as_written(metadata.georeference).tiff_tags if metadata.georeference else {}),
        *tags.kept_tags(metadata.tiff),
    ]
    if (bits := metadata.significant_bits) and layout.dtype.kind == "u" and bits <= 16:
        found.append((281, "H", layout.samples, [2**bits - 1] * layout.samples, True))
    return [*found, (gdal_tags.METADATA, "s", 0, gdal_tags.items_xml(items), True)]
