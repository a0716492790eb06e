"""GeoTIFF's tags as JSON values, and back. What they mean is left to GDAL."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Tag = tuple[int, str | int, int, Any, bool]
"""As tifffile writes it: code, type, count, value, and whether only the first page has it."""

_SCALE, _TIEPOINTS, _MATRIX = "ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag"
_KEYS, _DOUBLES, _TEXT = "GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag"
_RPCS = "RPCCoefficientTag"
_TAGS = {
    _SCALE: (33550, "d"),
    _TIEPOINTS: (33922, "d"),
    _MATRIX: (34264, "d"),
    _KEYS: (34735, "H"),
    _DOUBLES: (34736, "d"),
    _TEXT: (34737, "s"),
    _RPCS: (50844, "d"),
}


def read_tags(page: Any) -> dict[str, Any]:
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
    return tags


def as_tags(values: Mapping[str, Any]) -> list[Tag]:
    return [
        (code, kind, len(value), value.encode("latin-1", "replace") if kind == "s" else value, True)
        for name, (code, kind) in _TAGS.items()
        if (value := values.get(name))
    ]


def has_crs(values: Mapping[str, Any]) -> bool:
    return _KEYS in values


def has_position(values: Mapping[str, Any]) -> bool:
    return bool(values.keys() & {_TIEPOINTS, _MATRIX})


def has_rpcs(values: Mapping[str, Any]) -> bool:
    return _RPCS in values
