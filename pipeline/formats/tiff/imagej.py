"""ImageJ's own notes: the calibration of values that it reads, and the description by which it finds axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import imagej_description, imagej_metadata_tag

from pipeline.formats.tiff.geotiff import Tag
from pipeline.formats.tiff.layout import Layout
from pipeline.formats.tiff.ome_xml import held_axes
from pipeline.image.metadata import Channel

CALIBRATION = "ImageJ's calibration of values"

_CALIBRATION_KEYS = ("cf", "c0", "c1", "c2", "c3", "c4", "c5", "vunit", "zeroclip")
_STRAIGHT_LINE = 0


def calibration(tiff: Any) -> dict[str, Any]:
    """A function's number and its coefficients. It is also how ImageJ stores signed 16-bit pixels."""
    notes = tiff.imagej_metadata or {}
    return {key: notes[key] for key in _CALIBRATION_KEYS if key in notes} if "cf" in notes else {}


def calibrated(channels: Sequence[Channel], values: Mapping[str, Any]) -> tuple[Channel, ...]:
    """Other formats know only a straight line."""
    line = [values.get(key) for key in ("c1", "c0")]
    if values["cf"] != _STRAIGHT_LINE or not all(isinstance(number, int | float) for number in line):
        return tuple(channels) if any(channel != Channel() for channel in channels) else ()
    unit = None if (name := values.get("vunit", "Gray Value")) == "Gray Value" else str(name)
    return tuple(replace(channel, scale=line[0], offset=line[1], unit=unit) for channel in channels)


def can_calibrate(layout: Layout) -> bool:
    return layout.dtype in (np.uint8, np.uint16)


def has_imagej_axes(layout: Layout) -> bool:
    """Whether ImageJ's description holds the shape as it is: some of T, Z and C in that order, or a list."""
    is_rgb = layout.image.colour and layout.samples == 3 and layout.dtype == np.uint8 and not layout.planar
    in_order = layout.stack == "".join(letter for letter in "TZC" if letter in layout.stack)
    is_squeezed = all(layout.sizes[letter] > 1 for letter in layout.stack)
    return (layout.samples == 1 or is_rgb) and (in_order or layout.stack == "I") and is_squeezed


def imagej_options(layout: Layout) -> tuple[dict[str, Any], list[Tag]] | None:
    """The description, resolution and tags for ImageJ, if it can hold the axes and needs them said."""
    metadata, held = layout.image.metadata, held_axes(layout.image.metadata.axes)
    notes = dict(metadata.tiff.get(CALIBRATION, {}) if can_calibrate(layout) else {})
    # ImageJ finds one plane's pixel size in the resolution tags, which other programs read as well.
    is_worth_it = notes or layout.pages > 1
    if not (has_imagej_axes(layout) and is_worth_it):
        return None
    steps = {letter: abs(axis.spacing or 0) for letter, (axis, _) in held.items()}
    options: dict[str, Any] = {}
    if all(2**-31 < steps.get(letter, 0) < 2**31 for letter in "XY"):
        options = {"resolution": (1 / steps["X"], 1 / steps["Y"]), "resolutionunit": 1}
        notes |= {"unit": held["X"][1]} | {
            f"{a.lower()}unit": held[a][1] for a in "YZ" if a in held and held[a][1] != held["X"][1]
        }
        notes |= {"spacing": steps["Z"]} if "Z" in held else {}
    if "T" in held:
        notes |= {"finterval": steps["T"]} | ({} if held["T"][1] == "s" else {"tunit": held["T"][1]})
    blocks = _blocks(layout)
    if "LUTs" in blocks:
        notes["mode"] = "composite"
    if layout.stack == "I":
        text = "".join([f"ImageJ=1.11a\nimages={layout.pages}\n", *(f"{k}={v}\n" for k, v in notes.items())])
    else:
        axes = layout.stack + "YX" + "S" * (layout.samples > 1)
        text = imagej_description(layout.shape, axes=axes, **notes)
    # Java's properties are Latin-1, with escapes for the rest.
    options["description"] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)
    return options, list(imagej_metadata_tag(blocks, "<")) if blocks else []


def _blocks(layout: Layout) -> dict[str, Any]:
    metadata, blocks = layout.image.metadata, dict[str, Any]()
    if description := metadata.tiff.get("description"):
        blocks["Info"] = description
    channels = metadata.channels if layout.stack.endswith("C") else ()
    if channels and len(channels) == layout.sizes["C"]:
        if all(channel.name for channel in channels):
            blocks["Labels"] = [channel.name for channel in channels] * (layout.pages // len(channels))
        if all(channel.colour for channel in channels):
            ends = (list(bytes.fromhex(channel.colour or "")) for channel in channels)
            blocks["LUTs"] = [np.linspace(0, end, 256).T.round().astype(np.uint8) for end in ends]
    return blocks
