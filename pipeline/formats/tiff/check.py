"""What a TIFF output cannot hold."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.pyramid import mask_image
from pipeline.formats.target import Target
from pipeline.formats.tiff.imagej import CALIBRATION, can_calibrate, imagej_options
from pipeline.formats.tiff.layout import Layout, layouts_of
from pipeline.formats.tiff.ome_xml import ome_letters
from pipeline.formats.tiff.page_tags import as_written, palette
from pipeline.formats.tiff.writer import is_one_page
from pipeline.image import Source
from pipeline.image.metadata import is_scaled
from pipeline.storage import Place


def check_tiff(source: Source, target: Target) -> list[str]:
    output, dtype, ome = target.path, target.dtype, target.is_ome
    if target.zarr_format != 3:
        raise InputError(
            f"{output} is a TIFF, so --zarr-format does not apply. Leave it out, or write .zarr."
        )
    layouts = layouts_of(source, ome, dtype)
    warnings: list[str] = []
    for layout in layouts:
        _check(layout, output, ome)
        warnings += _losses(layout, dtype or layout.image.dtype, ome, one_page=is_one_page(layouts))
    if len(layouts) > 1 and any(layout.image.metadata.georeference for layout in layouts):
        warnings.append("GIS programs show only the first image of a TIFF. Use --series to write each alone.")
    is_for_gis = layouts[0].image.metadata.georeference or layouts[0].image.valid is not None
    if source.in_strips and not (ome or is_for_gis or layouts[0].in_strips):
        warnings.append(
            "This is too much for a TIFF in strips, so it is tiled. Plain ImageJ cannot open that: in Fiji, "
            "import it with Bio-Formats, best from an .ome.tif."
        )
    if source.group:
        warnings.append(
            "A TIFF holds only the images of a group: not its coordinate arrays, labels, tables, "
            "plate layout or other attributes. A .zarr output keeps them."
        )
    return list(dict.fromkeys(warnings))


def _check(layout: Layout, output: Place, ome: bool) -> None:
    if layout.samples >= 2**16:
        raise InputError(f"{output}: a TIFF holds at most 65,535 bands, not {layout.samples:,}. Write .zarr.")
    if ome and layout.dtype.kind != "f" and layout.dtype.itemsize == 8:
        raise InputError(
            f"{output}: OME-TIFF has no {layout.dtype}. Write .tif or .zarr, or give --dtype float32."
        )
    if ome and ome_letters(layout) is None:
        raise InputError(
            f"{output}: OME-TIFF stacks planes along T, Z and C only, and the image has the axes "
            f"{layout.image.axes}. Write .tif or .zarr."
        )


def _losses(layout: Layout, dtype: np.dtype[Any], ome: bool, *, one_page: bool) -> Iterator[str]:
    image, metadata = layout.image, layout.image.metadata
    is_imagej = layout.in_strips and imagej_options(layout) is not None
    before, after = ([axis for axis in axes if layout.sizes[axis] > 1] for axes in (image.axes, layout.axes))
    if before != after:
        yield f"TIFF cannot hold the axes in the order {image.axes}, so they are written as {layout.axes}."
    if layout.dtype != dtype:
        yield f"OME-TIFF has no {dtype}, so the pixels are written as {layout.dtype}."
    if ome:
        for own, letter in (ome_letters(layout) or {}).items():
            if own != letter:
                yield f"OME-TIFF has no axis {own}, so it is written as {letter}. --axes says what it is."
    elif layout.in_strips and not is_imagej and sum(layout.sizes[axis] > 1 for axis in layout.stack) > 1:
        yield (
            f"ImageJ has no place for the axes {layout.axes} {layout.shape}, so it will show a flat stack. "
            "Fiji shows them in an .ome.tif output."
        )
    elif not is_imagej and layout.pages > 1 and (metadata.channels or metadata.axes.keys() & {"Z", "T"}):
        yield (
            "In a .tif stack, other programs do not see channel names, colours, or steps in Z and time. "
            "An .ome.tif output shows them."
        )
    if image.valid is not None and not one_page:
        yield "A TIFF of several pages cannot hold the mask. Masked pixels are kept, but not marked."
    elif image.valid is not None and mask_image(image).shape != tuple(
        layout.sizes[axis] if axis in "YX" else 1 for axis in image.axes
    ):
        yield "A TIFF has one mask for all bands, so a pixel is marked invalid wherever any band is."
    if image.alpha is not None and not ome and layout.dtype != image.dtype:
        yield f"GDAL does not mask by an alpha band of {layout.dtype}. It is kept as a plain band."
    if (place := metadata.georeference) and place.crs and not as_written(place).crs:
        yield "GeoTIFF cannot hold this image's CRS, so the output has none. A .zarr output keeps it."
    if CALIBRATION in metadata.tiff and not (is_imagej and can_calibrate(layout)):
        values = ", ".join(f"{key}={value}" for key, value in metadata.tiff[CALIBRATION].items())
        yield f"ImageJ will show the stored values, as it finds no calibration in this output ({values})."
    elif CALIBRATION not in metadata.tiff and layout.pages > 1 and is_scaled(metadata):
        yield "In a TIFF stack, other programs show the stored values, without their scale and offset."
    if "display table" in metadata.tiff and palette(layout) is None:
        yield f"The display table is dropped: it does not fit these {layout.dtype} pixels."
    if "bit depth" in metadata.tiff:
        yield f"The {metadata.tiff['bit depth']}-bit values are stored unscaled as {layout.dtype}."
