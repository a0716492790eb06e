"""The small files that GDAL reads beside a TIFF, PNG or JPEG: masks, world files and .aux.xml."""

import os
from dataclasses import replace
from xml.etree.ElementTree import ParseError, fromstring

from pipeline.errors import InputError
from pipeline.formats.tiff.gdal import parse_nodata
from pipeline.formats.tiff.geotiff import regeoreferenced
from pipeline.formats.tiff.mask import with_mask_file
from pipeline.image import Image, Source
from pipeline.storage.files import is_file, is_local, read_file


def with_sidecars(source: Source) -> Source:
    """As in GDAL, .aux.xml outranks the file's own tags, which outrank a mask or world file."""
    # A signed URL opens one file alone, and an ending added to its query would name that file again.
    if len(source.images) > 1 or (not is_local(source.path) and "?" in source.path):
        return source
    path, (image,) = source.path, source.images
    stem, suffix = os.path.splitext(path)
    used, omitted = [], []
    if image.valid is None and (mask := _find(path, ".msk")):
        image = with_mask_file(image, mask)
        used.append(mask)
    known = image.metadata.georeference
    world = _find(stem, f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    aux = _find(path, ".aux.xml")
    try:
        if world and not (known and (known.transform or "ModelTiepointTag" in known.tiff_tags)):
            used.append(world)
            image = _with_world_file(image, world)
        if aux:
            used.append(aux)
            image = _with_aux(image, aux)
            omitted.append(f"what {os.path.basename(aux)} holds besides nodata, CRS and transform")
    except (ValueError, ParseError) as error:
        raise InputError(
            f"The sidecar {used[-1]} cannot be used ({error}). Mend it or move it away."
        ) from error
    omitted += [
        f"the sidecar {os.path.basename(other)}"
        for ending in (".rpb", "_rpc.txt", ".prj", ".imd", ".tab")
        if (other := _find(stem, ending))
    ]
    return replace(source, images=(image,), files=(*source.files, *used), omitted=(*source.omitted, *omitted))


def _find(stem: str, *endings: str) -> str | None:
    names = (stem + spelt for ending in endings for spelt in (ending.lower(), ending.upper()))
    return next((name for name in names if is_file(name)), None)


def _with_world_file(image: Image, path: str) -> Image:
    a, d, b, e, x, y = map(float, read_file(path).replace(b",", b".").split())
    # A world file locates the first pixel's centre.
    transform = (x - (a + b) / 2, a, b, y - (d + e) / 2, d, e)
    georeference = regeoreferenced(image.metadata.georeference, None, transform)
    return replace(image, metadata=replace(image.metadata, georeference=georeference))


def _with_aux(image: Image, path: str) -> Image:
    root = fromstring(read_file(path))
    values = {(value.text or "").strip() for value in root.iterfind("PAMRasterBand/NoDataValue")}
    if len(values) > 1:
        raise ValueError("its bands have different nodata values")
    if values:
        image = replace(image, nodata=parse_nodata(values.pop(), image.dtype))
    crs, transform = root.findtext("SRS"), None
    if text := root.findtext("GeoTransform"):
        x, a, b, y, d, e = map(float, text.split(","))
        transform = (x, a, b, y, d, e)
    if not (crs or transform):
        return image
    georeference = regeoreferenced(image.metadata.georeference, crs, transform)
    return replace(image, metadata=replace(image.metadata, georeference=georeference))
