"""GeoTIFF's tags, to and from a Georeference."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.image.metadata import Georeference

Transform = tuple[float, float, float, float, float, float]
Tag = tuple[int, str | int, int, Any, bool]
"""As tifffile writes it: code, type, count, value, and whether only the first page has it."""

_SCALE, _TIEPOINTS, _MATRIX = "ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"
_KEYS, _DOUBLES, _TEXT = "GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag"
_TAGS = {
    _SCALE: (33550, "d"),
    _TIEPOINTS: (33922, "d"),
    _MATRIX: (34264, "d"),
    _KEYS: (34735, "H"),
    _DOUBLES: (34736, "d"),
    _TEXT: (34737, "s"),
    "RPCCoefficientTag": (50844, "d"),
}
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_USER_DEFINED, _PIXEL_IS_POINT = 32767, 2
_WKT_PREFIX = "ESRI PE String = "


def read_georeference(page: Any) -> Georeference | None:
    tags: dict[str, Any] = {}
    for name, (code, kind) in _TAGS.items():
        if (value := page.tags.valueof(code)) is None:
            continue
        if kind == "s":
            # The keys point into the text by byte, and tifffile strips it.
            page.parent.filehandle.seek(page.tags[code].valueoffset)
            tags[name] = page.parent.filehandle.read(page.tags[code].count).rstrip(b"\0").decode("latin-1")
        else:
            tags[name] = np.ravel(value).tolist()
    return Georeference(_crs(tags), _transform(tags), tags) if tags else None


def regeoreferenced(known: Georeference | None, crs: str | None, transform: Transform | None) -> Georeference:
    """`known` with another CRS or transform, and without the tags that would contradict it."""
    known = known or Georeference()
    stale = {_KEYS, _DOUBLES, _TEXT} if crs else set()
    if transform or (crs and known.transform):
        stale |= {_SCALE, _TIEPOINTS, _MATRIX}
    tags = {name: value for name, value in known.tiff_tags.items() if name not in stale}
    return Georeference(crs or known.crs, transform or known.transform, tags)


def georeference_tags(georeference: Georeference | None) -> list[Tag]:
    """The stored tags where there are any, and otherwise new ones."""
    if georeference is None:
        return []
    values = dict(georeference.tiff_tags)
    if georeference.crs and _KEYS not in values:
        values |= _crs_tags(georeference.crs)
    if georeference.transform and not values.keys() & {_TIEPOINTS, _MATRIX}:
        x, a, b, y, d, e = _shifted(georeference.transform, _half_pixel(values))
        if b == d == 0 and a > 0 > e:
            values |= {_SCALE: [a, -e, 0], _TIEPOINTS: [0, 0, 0, x, y, 0]}
        else:
            values[_MATRIX] = [a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1]
    return [
        (code, kind, len(value), value.encode("latin-1", "replace") if kind == "s" else value, True)
        for name, (code, kind) in _TAGS.items()
        if (value := values.get(name))
    ]


def _short_keys(tags: Mapping[str, Any]) -> dict[int, int]:
    entries = tags.get(_KEYS, [])
    return {entries[i]: entries[i + 3] for i in range(4, len(entries) - 3, 4) if entries[i + 1] == 0}


def _crs(tags: Mapping[str, Any]) -> str | None:
    """None for a CRS that is built from parameters: only the tags can say it."""
    keys = _short_keys(tags)
    code = keys.get(_PROJECTED if _PROJECTED in keys or keys.get(_MODEL) == 1 else _GEOGRAPHIC, 0)
    if 0 < code < _USER_DEFINED and keys.get(_MODEL) != _USER_DEFINED:
        return f"EPSG:{code}"
    return tags.get(_TEXT, "").partition(_WKT_PREFIX)[2].partition("|")[0] or None


def _transform(tags: Mapping[str, Any]) -> Transform | None:
    if len(tags.get(_SCALE, ())) >= 2 and all(tags[_SCALE][:2]) and len(tags.get(_TIEPOINTS, ())) >= 6:
        (width, height, *_), (column, row, _, x, y, *_) = tags[_SCALE], tags[_TIEPOINTS]
        # Like GDAL, take a negative height for a mistake: north is up.
        transform = (x - column * width, width, 0.0, y + row * abs(height), 0.0, -abs(height))
    elif len(matrix := tags.get(_MATRIX, ())) == 16:
        transform = (matrix[3], matrix[0], matrix[1], matrix[7], matrix[4], matrix[5])
    else:
        return None
    return _shifted(transform, -_half_pixel(tags))


def _half_pixel(tags: Mapping[str, Any]) -> float:
    return 0.5 if _short_keys(tags).get(_RASTER) == _PIXEL_IS_POINT else 0.0


def _shifted(transform: Transform, pixels: float) -> Transform:
    x, a, b, y, d, e = transform
    return (x + (a + b) * pixels, a, b, y + (d + e) * pixels, d, e)


def _crs_tags(crs: str) -> dict[str, Any]:
    crs = crs.strip()
    named = re.fullmatch(r"EPSG:(\d+)", crs, re.IGNORECASE)
    cited = re.fullmatch(r'(?:GEOG|PROJ).*(?:AUTHORITY|ID)\["EPSG", ?"?(\d+)"?\]\s*\]', crs, re.DOTALL)
    code = int(match[1]) if (match := named or cited) else _USER_DEFINED
    if code >= _USER_DEFINED:
        # GDAL and ArcGIS read WKT from a citation with this prefix.
        text = f"{_WKT_PREFIX}{crs}|".encode().decode("latin-1")
        keys = [_MODEL, 0, 1, _USER_DEFINED, _RASTER, 0, 1, 1, _CITATION, _TAGS[_TEXT][0], len(text), 0]
        return {_KEYS: [1, 1, 0, 3, *keys], _TEXT: text}
    if named and code != 4326:
        # Only the EPSG registry knows whether a code is projected. Without a model type, readers look it up.
        return {_KEYS: [1, 1, 0, 2, _RASTER, 0, 1, 1, _PROJECTED, 0, 1, code]}
    model, key = (1, _PROJECTED) if crs.startswith("PROJ") else (2, _GEOGRAPHIC)
    return {_KEYS: [1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER, 0, 1, 1, key, 0, 1, code]}
