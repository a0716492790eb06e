"""GeoTIFF's tags and sidecars as GDAL reads them, and as it writes them."""

import io
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio.shutil
from rasterio.crs import CRS
from rasterio.errors import CRSError, RasterioError
from rasterio.io import MemoryFile
from tifffile import TiffFile

from pipeline.formats.gdal.excerpt import excerpt, layout_tags
from pipeline.formats.gdal.meaning import Meaning, stated_meaning
from pipeline.formats.tiff import gdal_tags
from pipeline.formats.tiff.geotiff import Tag, as_tags, has_crs, has_position
from pipeline.image.metadata import Georeference


def interpret(stated: Meaning, bands: int, dtype: np.dtype[Any], sidecars: Mapping[str, bytes]) -> Meaning:
    """What GDAL makes of a page's tags and its sidecars. It folds the sidecars into new tags."""
    tags = [*layout_tags(1, 1, bands, dtype), *_tags_of(stated)]
    with excerpt(tags, sidecars=sidecars) as dataset:
        meaning = _folded(dataset, stated) if sidecars else stated
        transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
        crs, own = _named(dataset.crs), meaning.georeference or Georeference()
        return replace(
            meaning,
            georeference=Georeference(crs, transform, own.tiff_tags) if crs or own.tiff_tags else None,
            roles=tuple(role.name for role in dataset.colorinterp),
            band_nodata=dataset.nodatavals if len(set(map(str, dataset.nodatavals))) > 1 else (),
        )


def completed(georeference: Georeference) -> Georeference:
    """With tags for its CRS and transform, where it lacks them. It has the CRS that those tags say."""
    sidecar, stored = Element("PAMDataset"), georeference.tiff_tags
    if georeference.crs and not has_crs(stored):
        SubElement(sidecar, "SRS").text = as_wkt(georeference.crs)
    if georeference.transform and not has_position(stored):
        SubElement(sidecar, "GeoTransform").text = ", ".join(map(str, georeference.transform))
    meaning, byte = Meaning(georeference), np.dtype("u1")
    if len(sidecar):
        meaning = interpret(meaning, 1, byte, {".tif.aux.xml": tostring(sidecar)})
    return interpret(meaning, 1, byte, {}).georeference or Georeference()


def of_variable(file: os.PathLike[str], name: str, by_coordinates: Georeference) -> Georeference:
    """A NetCDF variable's CRS. Its coordinates may be in kilometres or radians, and the CRS in metres."""
    with suppress(RasterioError), rasterio.open(f'NETCDF:"{os.fspath(file)}":/{name}') as dataset:
        if dataset.crs and (own := by_coordinates.transform) and not dataset.transform.is_identity:
            # GDAL's own transform may be for rows in the other order.
            factor = abs(dataset.transform.a / own[1])
            scaled: Any = own if math.isclose(factor, 1, rel_tol=1e-3) else tuple(x * factor for x in own)
            return Georeference(_named(dataset.crs), scaled)
    return by_coordinates


def is_same_crs(one: str, other: str | None) -> bool:
    try:
        return other is not None and _parsed(one) == _parsed(other)
    except CRSError:
        return False


def as_wkt(crs: str) -> str:
    """What GDAL does not understand stays as it is."""
    try:
        return _parsed(crs).to_wkt(version="WKT2_2019")
    except CRSError:
        return crs


def _parsed(crs: str) -> Any:
    """`from_user_input` would also open a path or a URL."""
    with rasterio.Env():
        authority, _, code = crs.partition(":")
        return CRS.from_wkt(crs) if "[" in crs else CRS.from_authority(authority, code)


def _named(crs: Any) -> str | None:
    """A code only if it says all, which it does not where a key overrides its unit or its datum."""
    if not crs:
        return None
    cited = crs.to_dict(projjson=True).get("id", {})
    if cited.get("authority") == "EPSG" and is_same_crs(code := f"EPSG:{cited['code']}", crs.to_wkt()):
        return code
    return crs.to_wkt(version="WKT2_2019")


def _tags_of(meaning: Meaning) -> Iterable[Tag]:
    yield from as_tags(meaning.georeference.tiff_tags if meaning.georeference else {})
    yield gdal_tags.METADATA, "s", 0, gdal_tags.items_xml(meaning.items), True
    if meaning.nodata:
        yield gdal_tags.NODATA, "s", 0, meaning.nodata.encode(), True


def _folded(dataset: Any, stated: Meaning) -> Meaning:
    with MemoryFile() as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="GTiff", SPARSE_OK=True)
        with TiffFile(io.BytesIO(copy.read())) as tiff:
            folded = stated_meaning(tiff.pages.first)
    # That its bands are grey is true of the excerpt alone.
    plain = [
        item
        for item in folded.items
        if item.get("role") == "colorinterp" and item["value"] in ("Gray", "Undefined")
    ]
    return replace(
        folded, items=tuple(item for item in folded.items if item not in plain or item in stated.items)
    )
