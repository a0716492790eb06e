"""Staged arrays streamed to a lossless TIFF: in tiles with overviews, or in strips for ImageJ."""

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
from pipeline.formats.tiff import tags
from pipeline.formats.tiff.geotiff import Tag
from pipeline.formats.tiff.imagej import imagej_options
from pipeline.formats.tiff.layout import CLASSIC_BYTES, Layout, layouts_of
from pipeline.formats.tiff.ome_xml import ome_xml
from pipeline.formats.tiff.page_tags import first_page_tags, page_options
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.formats.zarr.storing import store_pixels
from pipeline.image import Image, Source
from pipeline.image.overrides import as_pixel
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_SMALLEST_OVERVIEW = 512
_PLAIN = ("YX", "YXS", "SYX")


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
    layouts = layouts_of(replace(source, images=tuple(images)), target.is_ome)
    if isinstance(destination, Disk):
        _write(layouts, destination, target.is_ome, report, target.workers)
        return
    # A TIFF is patched as it grows, which an object store does not allow.
    with tempfile.TemporaryDirectory() as folder:
        local = Disk(folder) / "output.tif"
        _write(layouts, local, target.is_ome, report, target.workers)
        local.share_with(destination)


def _nodata(image: Image, dtype: np.dtype[Any]) -> float | None:
    return None if image.nodata is None else as_pixel(image.nodata, dtype)


def _write(layouts: Sequence[Layout], path: Disk, ome: bool, report: Mapping[str, Any], workers: int) -> None:
    if layouts[0].in_strips:
        return _write_strips(layouts[0], path, report)
    scratch = path.with_ending(".overviews")
    big = sum(map(_most_bytes, layouts)) > CLASSIC_BYTES
    # GIS programs expect one page, followed by its overviews and masks. Elsewhere overviews are SubIFDs.
    plain = is_one_page(layouts) and not ome and layouts[0].axes in _PLAIN
    shaped = not (ome or plain)
    description = (
        ome_xml(layouts) if ome else tags.description(layouts[0].image.metadata.tiff) if plain else None
    )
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
                    first_page_tags(layout, None if number else report),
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


def _write_strips(layout: Layout, path: Disk, report: Mapping[str, Any]) -> None:
    """Uncompressed, as ImageJ knows no predictor for Deflate, and opens only such stacks as virtual ones."""
    options: dict[str, Any] = {"metadata": None}
    extra = first_page_tags(layout, report)
    if for_imagej := imagej_options(layout):
        options, extra = options | for_imagej[0], extra + for_imagej[1]
    elif layout.axes in _PLAIN:
        options["description"] = tags.description(layout.image.metadata.tiff)
    else:
        options["metadata"] = _notes(layout)
    with TiffWriter(path.text, byteorder="<", ome=False, shaped=options["metadata"] is not None) as writer:
        strips = (
            strip.astype(strip.dtype.newbyteorder("<"), copy=False).tobytes() for strip in layout.tiles()
        )
        writer.write(strips, rowsperstrip=layout.tile[0], **page_options(layout, 1, extra) | options)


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
    writer.write(
        layout.tiles(),
        tile=layout.tile,
        # Such readers all have Deflate and the integer predictor. Higher levels gain little on photographs.
        compression="adobe_deflate",
        compressionargs={"level": 1},
        # tifffile takes a width of 1 for an axis of samples, and would predict along the wrong one.
        predictor=layout.dtype.kind != "f" and layout.dtype.itemsize <= 4 and layout.sizes["X"] > 1,
        buffersize=2**23,
        **page_options(layout, factor, extra),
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
