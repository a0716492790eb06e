"""Staged arrays streamed to a lossless TIFF: in tiles with overviews, or in strips for ImageJ."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import FILETYPE, TiffWriter

from pipeline.formats.pyramid import pyramid
from pipeline.formats.target import Target
from pipeline.formats.tiff import tags
from pipeline.formats.tiff.compression import compress_ahead, compressed, deflate_options
from pipeline.formats.tiff.geotiff import Tag
from pipeline.formats.tiff.imagej import imagej_options
from pipeline.formats.tiff.layout import CLASSIC_BYTES, Layout, layouts_of
from pipeline.formats.tiff.ome_xml import ome_xml
from pipeline.formats.tiff.page_tags import first_page_tags, page_options
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.formats.zarr.storing import keep_pixels, store_pixels
from pipeline.image import Image, Pixels, Source
from pipeline.image.overrides import as_pixel
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_SMALLEST_OVERVIEW = 512
_PLAIN = ("YX", "YXS", "SYX")

_Level = tuple[Layout, Iterator[Any]]
"""With its tiles, as arrays or compressed."""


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
        _write(layouts, destination, target, report)
        return
    # A TIFF is patched as it grows, which an object store does not allow.
    with tempfile.TemporaryDirectory() as folder:
        local = Disk(folder) / "output.tif"
        _write(layouts, local, target, report)
        local.share_with(destination)


def _nodata(image: Image, dtype: np.dtype[Any]) -> float | None:
    return None if image.nodata is None else as_pixel(image.nodata, dtype)


def _write(layouts: Sequence[Layout], path: Disk, target: Target, report: Mapping[str, Any]) -> None:
    if layouts[0].in_strips:
        return _write_strips(layouts[0], path, report)
    scratch, ome = path.with_ending(".overviews"), target.is_ome
    big = sum(map(_most_bytes, layouts)) > CLASSIC_BYTES
    # GIS programs expect one page, followed by its overviews and masks. Elsewhere overviews are SubIFDs.
    plain = is_one_page(layouts) and not ome and layouts[0].axes in _PLAIN
    shaped = not (ome or plain)
    description = (
        ome_xml(layouts) if ome else tags.description(layouts[0].image.metadata.tiff) if plain else None
    )
    masks = (None if plain else 1) if is_one_page(layouts) and layouts[0].image.valid is not None else 0
    prepared = (_prepare(layout, n, masks, scratch, target) for n, layout in enumerate(layouts))
    try:
        # The file itself cannot be resumed, so it is begun only once all that can is done.
        images = list(prepared) if target.tasks else prepared
        with TiffWriter(path.text, bigtiff=big, ome=False, shaped=shaped) as writer:
            for number, (((layout, tiles), *overviews), mask_levels) in enumerate(images):
                options: dict[str, Any] = {"metadata": _notes(layout) if shaped else None}
                options["maxworkers"] = target.workers
                writer.write(
                    tiles,
                    subifds=None if plain else len(overviews) or None,
                    description=None if number else description,
                    **_level_options(layout, 1, first_page_tags(layout, None if number else report)),
                    **options,
                )
                for depth, (level, tiles) in enumerate(overviews, 1):
                    lower = _level_options(level, 2**depth, [])
                    writer.write(tiles, subfiletype=FILETYPE.REDUCEDIMAGE, **lower, **options)
                for depth, (mask, tiles) in enumerate(mask_levels):
                    _write_mask(writer, mask, tiles, reduced=depth > 0)
    finally:
        scratch.remove()


def _prepare(
    layout: Layout, number: int, masks: int | None, scratch: Place, target: Target
) -> tuple[list[_Level], list[_Level]]:
    """An image's levels, and the masks of the first so many."""

    def store(level: Image, key: str) -> Pixels:
        if target.tasks:
            return keep_pixels(level, f"{number}/{key}", target.tasks)
        return store_pixels(level, scratch / key)

    def with_tiles(level: Layout) -> _Level:
        if target.tasks:
            return level, compress_ahead(level, number, target.tasks)
        # tifffile compresses on several threads, which a mask is not worth.
        return level, compressed(level, level.tiles()) if level.dtype == bool else level.tiles()

    lower = pyramid(layout.image, store, "", _SMALLEST_OVERVIEW)
    levels = [layout, *(replace(layout, image=image) for image in lower)]
    return list(map(with_tiles, levels)), [with_tiles(level.mask()) for level in levels[:masks]]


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


def _level_options(layout: Layout, factor: int, extra: list[Tag]) -> dict[str, Any]:
    return (
        {"tile": layout.tile, "buffersize": 2**23}
        | deflate_options(layout)
        | page_options(layout, factor, extra)
    )


def _write_mask(writer: TiffWriter, mask: Layout, tiles: Iterator[bytes], *, reduced: bool) -> None:
    writer.write(
        tiles,
        shape=mask.shape,
        dtype=bool,
        tile=mask.tile,
        compression="adobe_deflate",
        photometric="mask",
        subfiletype=FILETYPE.MASK | (FILETYPE.REDUCEDIMAGE if reduced else 0),
        metadata=None,
        software=False,
    )
