"""Pixel sizes and channels, from and to OME-XML."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from xml.etree.ElementTree import Element, SubElement

from pipeline.formats.tiff.layout import Layout
from pipeline.formats.tiff.units import LENGTHS, TIMES, unit_name
from pipeline.formats.tiff.xml_text import serialise
from pipeline.image.metadata import Axis, Channel

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_SPACINGS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_TYPES = {"float32": "float", "float64": "double"}
_NOT_READ = ("Instrument", "Experiment", "Plate", "ROI", "StructuredAnnotations", "AcquisitionDate", "Plane")


def read_ome(image: Element) -> tuple[dict[str, Axis], tuple[Channel, ...]]:
    (pixels,) = image.findall("{*}Pixels")
    plane = next(pixels.iterfind("{*}Plane"), Element("Plane"))
    axes = {}
    for letter, attribute in _SPACINGS.items():
        if (spacing := _number(pixels.get(attribute))) and spacing > 0:
            unit = unit_name(pixels.get(f"{attribute}Unit", "s" if letter == "T" else "µm"))
            placed = unit_name(plane.get(f"Position{letter}Unit")) == unit
            origin = _number(plane.get(f"Position{letter}")) if placed else None
            axes[letter] = Axis(spacing=spacing, unit=unit, origin=origin)
    channels = []
    for element in pixels.iterfind("{*}Channel"):
        rgba = _number(element.get("Color"))
        colour = None if rgba is None else f"{int(rgba) >> 8 & 0xFFFFFF:06X}"
        channels.append(Channel(element.get("Name") or None, colour))
    return axes, tuple(channels) if any(channel != Channel() for channel in channels) else ()


def _number(text: str | None) -> float | None:
    with suppress(ValueError):
        return value if math.isfinite(value := float(text or "")) else None
    return None


def not_read(root: Element) -> list[str]:
    found = [name for name in _NOT_READ if root.find(f".//{{*}}{name}") is not None]
    details = {name for channel in root.iterfind(".//{*}Channel") for name in channel.attrib}
    found += sorted(details - {"ID", "Name", "Color", "SamplesPerPixel"})
    return [f"the OME-XML's {', '.join(found)}"] if found else []


def ome_letters(layout: Layout) -> dict[str, str] | None:
    """OME's letter for each axis that counts pages, or None if it has too few."""
    letters = [letter for letter in layout.stack if layout.sizes[letter] > 1]
    spare = [letter for letter in "TZ" if letter not in letters]
    if sum(letter not in "TZC" for letter in letters) > len(spare):
        return None
    return {letter: letter if letter in "TZC" else spare.pop(0) for letter in letters}


def ome_xml(layouts: Sequence[Layout]) -> bytes:
    root = Element("OME", xmlns=_SCHEMA, Creator="tiledenoise")
    first_page = 0
    for number, layout in enumerate(layouts):
        image = SubElement(root, "Image", ID=f"Image:{number}", Name=layout.image.name or f"Image {number}")
        if description := layout.image.metadata.tiff.get("description"):
            SubElement(image, "Description").text = description
        _add_pixels(image, number, layout, first_page)
        first_page += layout.pages
    return b'<?xml version="1.0" encoding="UTF-8"?>' + serialise(root)


def _add_pixels(image: Element, number: int, layout: Layout, first_page: int) -> None:
    letters = ome_letters(layout)
    assert letters is not None
    sizes = dict.fromkeys("CZT", 1) | {ome: layout.sizes[letter] for letter, ome in letters.items()}
    order = "".join(dict.fromkeys([*reversed(letters.values()), *"CZT"]))
    metadata = layout.image.metadata
    axes = {letters.get(letter, letter): axis for letter, axis in metadata.axes.items()}
    attributes: dict[str, object] = {
        "ID": f"Pixels:{number}",
        "DimensionOrder": f"XY{order}",
        "Type": _TYPES.get(layout.dtype.name, layout.dtype.name),
        **{f"Size{letter}": layout.sizes[letter] for letter in "XY"},
        **{
            f"Size{letter}": size * (layout.samples if letter == "C" else 1) for letter, size in sizes.items()
        },
        "Interleaved": "true" if layout.samples > 1 and not layout.planar else "false",
    }
    if metadata.significant_bits and layout.dtype.kind != "f":
        attributes["SignificantBits"] = metadata.significant_bits
    position: dict[str, str] = {}
    for letter, (axis, sign) in held_axes(axes).items():
        attributes |= {_SPACINGS[letter]: abs(axis.spacing or 0), f"{_SPACINGS[letter]}Unit": sign}
        if axis.origin is not None and letter != "T":
            position |= {f"Position{letter}": str(axis.origin), f"Position{letter}Unit": sign}
    pixels = SubElement(image, "Pixels", {name: str(value) for name, value in attributes.items()})
    known = metadata.channels if len(metadata.channels) == sizes["C"] else [Channel()] * sizes["C"]
    for index, channel in enumerate(known):
        element = SubElement(
            pixels, "Channel", ID=f"Channel:{number}:{index}", SamplesPerPixel=str(layout.samples)
        )
        if channel.name:
            element.set("Name", channel.name)
        if channel.colour:
            element.set("Color", str(int.from_bytes(bytes.fromhex(channel.colour + "FF"), signed=True)))
    SubElement(pixels, "TiffData", IFD=str(first_page), PlaneCount=str(layout.pages))
    if position:
        SubElement(pixels, "Plane", position, TheZ="0", TheT="0", TheC="0")


def held_axes(axes: Mapping[str, Axis]) -> dict[str, tuple[Axis, str]]:
    """The axes whose spacing OME-XML can hold, each with its unit's sign."""
    return {
        letter: (axis, sign)
        for letter, axis in axes.items()
        if letter in _SPACINGS
        and axis.spacing
        and (sign := (TIMES if letter == "T" else LENGTHS).get(axis.unit or ""))
    }
