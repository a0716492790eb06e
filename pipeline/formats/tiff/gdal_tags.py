"""GDAL's two tags: nodata, and named items such as a band's scale and offset."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring
from xml.sax.saxutils import escape, unescape

import numpy as np

from pipeline.formats.tiff.xml_text import serialise
from pipeline.image.metadata import Channel
from pipeline.image.overrides import as_pixel

METADATA, NODATA = 42112, 42113
RECORD = "TILEDENOISE"
"""The item in which an output holds what is its own."""

Item = dict[str, str]
"""The attributes of an `Item` element, and its text as "value"."""

_ROLES = {"description": "name", "scale": "scale", "offset": "offset", "unittype": "unit"}


def parse_nodata(text: str, dtype: np.dtype[Any]) -> float | None:
    """None if no pixel can have the value. tifffile gives 0 for those, and for the lowest float32."""
    text = text.strip().replace(",", ".")
    if "#" in text:
        # As old Windows libraries print them: -1.#QNAN, 1.#INF.
        text = text.replace("1.#INF", "inf") if "INF" in text else "nan"
    with suppress(ValueError):
        return as_pixel(int(text), dtype)
    return as_pixel(float(text), dtype) if text else None


def read_items(page: Any) -> list[Item]:
    try:
        root = fromstring(page.tags.valueof(METADATA) or "<GDALMetadata/>")
    except ParseError:
        return []
    # GDAL escapes a value once more than XML asks.
    return [
        {**item.attrib, "value": unescape(item.text or "", {"&quot;": '"'})} for item in root.iter("Item")
    ]


def items_xml(items: Iterable[Item]) -> bytes:
    root = Element("GDALMetadata")
    for item in items:
        attributes = {name: value for name, value in item.items() if name != "value"}
        SubElement(root, "Item", attributes).text = escape(item["value"])
    return serialise(root)


def channels_of(items: Sequence[Item], count: int) -> tuple[Channel, ...]:
    fields: list[dict[str, Any]] = [{} for _ in range(count)]
    for item in items:
        if (field := _ROLES.get(item.get("role", ""))) and 0 <= (
            sample := int(item.get("sample", -1))
        ) < count:
            fields[sample][field] = float(item["value"]) if field in ("scale", "offset") else item["value"]
    return tuple(Channel(**found) for found in fields) if any(fields) else ()


def channel_items(channels: Sequence[Channel]) -> list[Item]:
    return [
        {"name": role.upper(), "sample": str(sample), "role": role, "value": str(value)}
        for sample, channel in enumerate(channels)
        for role, field in _ROLES.items()
        if (value := getattr(channel, field)) is not None
    ]


def other_items(items: Sequence[Item]) -> list[Item]:
    """What no Channel or record holds, less the statistics, which denoising makes untrue."""
    return [
        item
        for item in items
        if item.get("role") not in _ROLES
        and item.get("name") != RECORD
        and item.get("domain") != "IMAGE_STRUCTURE"
        and not item.get("name", "").startswith(("STATISTICS_", "OVR_RESAMPLING", "OVERVIEW_RESAMPLING"))
    ]
