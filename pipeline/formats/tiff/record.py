"""What a TIFF output stores of its own: the run report, and the metadata that TIFF has no tag for."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.tiff.gdal_tags import RECORD, Item
from pipeline.image import Image
from pipeline.image.metadata import Axis, Channel, Metadata
from pipeline.storage import Place

_VERSION = 1


def record_item(image: Image, shape: Sequence[int], report: Mapping[str, Any] | None) -> Item:
    record = {
        "format_version": _VERSION,
        "report": report,
        "shape": [size for size in shape if size > 1],
        "axes": {letter: asdict(axis) for letter, axis in image.metadata.axes.items()},
        "channels": [asdict(channel) for channel in image.metadata.channels],
        "zarr": dict(image.metadata.zarr),
    }
    return {"name": RECORD, "value": json.dumps(record)}


def with_record(path: Place, metadata: Metadata, items: Sequence[Item], shape: Sequence[int]) -> Metadata:
    """`metadata` completed from the record, if the file has one."""
    text = next((item["value"] for item in items if item.get("name") == RECORD), None)
    if text is None:
        return metadata
    record = json.loads(text)
    if record["format_version"] > _VERSION:
        raise InputError(f"{path} was written by a newer tiledenoise. Upgrade to read it.")
    # GDAL copies the record to a crop or a resampling, where it is no longer true.
    if record["shape"] != [size for size in shape if size > 1]:
        return metadata
    axes = {letter: Axis(**axis) for letter, axis in record["axes"].items()}
    channels = tuple(Channel(**channel) for channel in record["channels"])
    if len(channels) == len(metadata.channels):
        pairs = zip(channels, metadata.channels, strict=True)
        channels = tuple(
            replace(kept, **{field: value for field, value in asdict(own).items() if value is not None})
            for kept, own in pairs
        )
    return replace(
        metadata, axes={**metadata.axes, **axes}, channels=channels or metadata.channels, zarr=record["zarr"]
    )
