"""Staged arrays streamed to a tiled, lossless TIFF with overviews."""

import math
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import FILETYPE, TiffWriter

from pipeline.formats.pyramid import pyramid
from pipeline.formats.target import Target
from pipeline.formats.tiff import gdal_tags, record, tags
from pipeline.formats.tiff.geotiff import Tag, as_tags
from pipeline.formats.tiff.layout import Layout
from pipeline.formats.tiff.ome_xml import ome_xml
from pipeline.formats.tiff.units import MICROMETERS
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.formats.zarr.storing import store_pixels
from pipeline.image import Image, Source
from pipeline.image.metadata import Georeference
from pipeline.image.overrides import as_pixel
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_SMALLEST_OVERVIEW = 512
_CLASSIC_BYTES = 2**32 - 2**25
"""What 32-bit offsets reach, less room for the metadata."""


def write_tiff(
    source: Source,
    staged: Sequence[Place],
    target: Target,
    destination: Place,
    report: Mapping[str, Any],
) -> None:
    arrays = [open_pixels(path) for path in staged]
    images = [
        replace(image, pixels=array, dtype=array.dtype, nodata=_nodata(image, array.dtype))
        for image, array in zip(source.images, arrays, strict=True)
    ]
    if isinstance(destination, Disk):
        _write(images, destination, target.is_ome, report, target.workers)
        return
    # A TIFF is patched as it grows, which an object store does not allow.
    with tempfile.TemporaryDirectory() as folder:
        local = Disk(folder) / "output.tif"
        _write(images, local, target.is_ome, report, target.workers)
        local.share_with(destination)


def _nodata(image: Image, dtype: np.dtype[Any]) -> float | None:
    return None if image.nodata is None else as_pixel(image.nodata, dtype)


def _write(images: Sequence[Image], path: Disk, ome: bool, report: Mapping[str, Any], workers: int) -> None:
    layouts = [Layout.of(image, image.dtype, ome=ome) for image in images]
    scratch = path.with_ending(".overviews")
    big = sum(map(_most_bytes, layouts)) > _CLASSIC_BYTES
    # GIS programs expect one page, followed by its overviews and masks. Elsewhere overviews are SubIFDs.
    plain = is_one_page(layouts) and not ome and layouts[0].axes in ("YX", "YXS", "SYX")
    shaped = not (ome or plain)
    description = ome_xml(layouts) if ome else tags.description(images[0].metadata.tiff) if plain else None
    try:
        with TiffWriter(path.text, bigtiff=big, ome=False, shaped=shaped) as writer:
            for number, layout in enumerate(layouts):
                lower = pyramid(
                    layout.image,
                    lambda level, key: store_pixels(level, scratch / key),
                    "",
                    _SMALLEST_OVERVIEW,
                )
                levels = [replace(layout, image=image) for image in lower]
                notes = _notes(layout) if shaped else None
                _write_level(
                    writer,
                    layout,
                    1,
                    _first_page_tags(layout, None if number else report),
                    subifds=None if plain else len(levels) or None,
                    description=None if number else description,
                    metadata=notes,
                    maxworkers=workers,
                )
                for depth, level in enumerate(levels, 1):
                    _write_level(
                        writer,
                        level,
                        2**depth,
                        [],
                        subfiletype=FILETYPE.REDUCEDIMAGE,
                        metadata=notes,
                        maxworkers=workers,
                    )
                if is_one_page(layouts) and layout.image.valid is not None:
                    for level in [layout, *levels] if plain else [layout]:
                        _write_mask(writer, level, reduced=level is not layout)
    finally:
        scratch.remove()


def _notes(layout: Layout) -> dict[str, Any]:
    """tifffile's JSON description, by which it restores a stack's shape."""
    notes = {"name": layout.image.name, "description": layout.image.metadata.tiff.get("description")}
    return {"axes": layout.axes} | {name: text for name, text in notes.items() if text}


def is_one_page(layouts: Sequence[Layout]) -> bool:
    return sum(layout.pages for layout in layouts) == 1


def _most_bytes(layout: Layout) -> int:
    """The size if nothing compresses, with the padding of tiles, a mask, and each page's directory."""
    total, (height, width) = 0, (layout.sizes["Y"], layout.sizes["X"])
    while True:
        tiles = -(-height // layout.tile[0]) * -(-width // layout.tile[1])
        tile_bytes = math.prod(layout.tile) * (layout.samples * layout.dtype.itemsize * 1.01 + 0.13)
        total += layout.pages * (int(tiles * (tile_bytes + 64 * layout.samples)) + 4096)
        if max(height, width) <= _SMALLEST_OVERVIEW:
            return total
        height, width = -(-height // 2), -(-width // 2)


def _write_level(writer: TiffWriter, layout: Layout, factor: int, extra: list[Tag], **options: Any) -> None:
    image = layout.image
    if image.nodata is not None:
        extra = [*extra, (gdal_tags.NODATA, "s", 0, repr(image.nodata), False)]
    if image.metadata.orientation != 1:
        extra = [*extra, (274, "H", 1, image.metadata.orientation, False)]
    writer.write(
        layout.tiles(),
        shape=layout.shape,
        dtype=layout.dtype,
        tile=layout.tile,
        # Every reader has Deflate and the integer predictor. Higher levels gain little on photographs.
        compression="adobe_deflate",
        compressionargs={"level": 1},
        # tifffile takes a width of 1 for an axis of samples, and would predict along the wrong one.
        predictor=layout.dtype.kind != "f" and layout.dtype.itemsize <= 4 and layout.sizes["X"] > 1,
        software="tiledenoise",
        extratags=extra,
        buffersize=2**23,
        **_colour_options(layout),
        **_resolution_options(image, factor),
        **options,
    )


def _write_mask(writer: TiffWriter, layout: Layout, *, reduced: bool) -> None:
    mask = layout.mask()
    writer.write(
        (zlib.compress(np.packbits(_padded(tile, mask.tile), axis=1).tobytes()) for tile in mask.tiles()),
        shape=mask.shape,
        dtype=bool,
        tile=mask.tile,
        compression="adobe_deflate",
        photometric="mask",
        subfiletype=FILETYPE.MASK | (FILETYPE.REDUCEDIMAGE if reduced else 0),
        metadata=None,
        software=False,
    )


def _padded(tile: Any, shape: tuple[int, int]) -> Any:
    return np.pad(tile, [(0, full - size) for full, size in zip(shape, tile.shape, strict=True)])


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
    extra = [alpha if sample == image.alpha else "unspecified" for sample in range(own, layout.samples)]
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


def _first_page_tags(layout: Layout, report: Mapping[str, Any] | None) -> list[Tag]:
    image, metadata = layout.image, layout.image.metadata
    items = [*metadata.tiff.get("GDAL metadata", []), record.record_item(image, layout.shape, report)]
    if len(metadata.channels) == layout.samples:
        items += gdal_tags.channel_items(metadata.channels)
    found = [
        *as_tags(as_written(metadata.georeference).tiff_tags if metadata.georeference else {}),
        *tags.kept_tags(metadata.tiff),
    ]
    if "bit depth" in metadata.tiff and layout.dtype.kind == "u" and metadata.tiff["bit depth"] <= 16:
        found.append((281, "H", layout.samples, [2 ** metadata.tiff["bit depth"] - 1] * layout.samples, True))
    return [*found, (gdal_tags.METADATA, "s", 0, gdal_tags.items_xml(items), True)]
