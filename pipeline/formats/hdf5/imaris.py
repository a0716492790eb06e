"""Imaris: a volume for each time and channel, padded to whole chunks."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from pipeline.formats.hdf5.pixels import text, volumes_image
from pipeline.formats.palette import hexadecimal
from pipeline.formats.series import source_of, step
from pipeline.image import Image, Source
from pipeline.image.metadata import Axis, Channel, Metadata
from pipeline.storage import Place

_FULL = "ResolutionLevel 0"


def is_imaris(root: Any) -> bool:
    return f"DataSet/{_FULL}" in root and "DataSetInfo" in root


def open_imaris(path: Place, root: Any, series: int | None) -> Source:
    numbers = sorted((found[1] for key in root if (found := re.fullmatch(r"DataSet(\d*)", key))), key=len)
    images = [_image(path, root[f"DataSet{n}/{_FULL}"], root[f"DataSetInfo{n}"]) for n in numbers]
    has_objects = any(len(root.get(f"{scene}/Content", ())) for scene in ("Scene", "Scene8"))
    return source_of(path, images, series, omitted=["the scene's spots and surfaces"] * has_objects)


def _image(path: Place, level: Any, info: Any) -> Image:
    def stated(group: str, key: str) -> str:
        return text(info[group].attrs.get(key)) if group in info else ""

    times, channels = _count(level, "TimePoint"), _count(level["TimePoint 0"], "Channel")
    first = level["TimePoint 0/Channel 0"]
    shape = [int(stated("Image", axis) or text(first.attrs[f"ImageSize{axis}"])) for axis in "ZYX"]
    steps = [_interval([stated("TimeInfo", f"TimePoint{time + 1}") for time in range(times)]), Axis()]
    for axis, length in zip("210", shape, strict=True):
        # The extents are the outer edges of the first and last voxel.
        low, high = (float(stated("Image", f"Ext{end}{axis}") or 0) for end in ("Min", "Max"))
        spacing = (high - low) / length
        steps.append(step(spacing, stated("Image", "Unit") or "um", low + spacing / 2))
    described = tuple(
        _channel(stated(f"Channel {number}", "Name"), stated(f"Channel {number}", "Color"))
        for number in range(channels)
    )
    volumes = [
        [f"{level.name}/TimePoint {t}/Channel {c}/Data" for c in range(channels)] for t in range(times)
    ]
    dtype = first["Data"].dtype.newbyteorder("=")
    return volumes_image(path, volumes, shape, dtype, steps, Metadata(channels=described))


def _count(group: Any, word: str) -> int:
    return sum(key.startswith(f"{word} ") for key in group)


def _channel(name: str, colour: str) -> Channel:
    shares = [round(255 * min(max(float(share), 0), 1)) for share in colour.split()]
    is_named = name and "not specified" not in name
    return Channel(name if is_named else None, hexadecimal(shares) if len(shares) >= 3 else None)


def _interval(stamps: list[str]) -> Axis:
    with suppress(ValueError):
        if len(stamps) > 1:
            return step(np.median(np.diff(np.array(stamps, "datetime64[ms]")) / np.timedelta64(1, "s")), "s")
    return Axis()
