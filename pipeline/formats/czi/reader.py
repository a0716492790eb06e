"""Which subblocks make an image, and what the XML says of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.czi.pixels import Coverage, Mosaic, is_read_by_offset
from pipeline.formats.czi.subblocks import Entry, entries, segment
from pipeline.formats.library import not_intensities
from pipeline.formats.pieces import Decoder, Viewed, piece_bytes
from pipeline.formats.raw import READ_BYTES
from pipeline.formats.series import image_of, source_of, step, within_five_axes
from pipeline.image import Image, Source
from pipeline.image.metadata import Axis, Channel, Metadata, fewer_bits
from pipeline.storage import Place

_IMAGE = "Metadata/Information/Image"


def open_czi(path: Place, series: int | None = None) -> Source:
    with path.open() as file:
        header = segment(file, 0)
        found = entries(file, header.directory_position)
        if header.file_part or any(entry.part for entry in found):
            raise InputError(f"{path} is one of a set of CZI files. Save the set as one file in ZEN.")
        last = segment(file, max(entry.position for entry in found))
        if last.data_offset + last.data_size > file.seek(0, 2):
            raise EOFError("it ends before its pixels do")
        text = segment(file, header.metadata_position).data() if header.metadata_position else None
    xml = fromstring(text.rstrip("\0")) if text else Element("ImageDocument")
    if any(entry.dtype.kind == "c" for entry in found):
        raise not_intensities(path, "complex numbers")
    images = [_image(path, group, xml) for group in _groups(found)]
    return source_of(path, list(within_five_axes(images)), series)


def _groups(found: Sequence[Entry]) -> list[list[Entry]]:
    """By scene. Within one, channels of another pixel type or resolution are an image of their own."""

    def plane(entry: Entry) -> Any:
        return entry.scene, frozenset(
            (axis, at) for axis, at in entry.start.items() if at and axis not in "YX"
        )

    # Not every program marks its overviews.
    full = {plane(entry) for entry in found if entry.stored == entry.size}
    groups = defaultdict(list)
    for entry in sorted(found, key=lambda entry: entry.tile):
        if entry.stored == entry.size or not (entry.is_overview or plane(entry) in full):
            zoom = tuple(round(_zoom(entry, axis), 2) for axis in "YX")
            groups[entry.scene, entry.samples, entry.dtype.str, zoom].append(entry)
    return [groups[key] for key in sorted(groups)]


def _zoom(entry: Entry, axis: str) -> float:
    return entry.stored.get(axis, 1) / entry.size.get(axis, 1)


def _image(path: Place, group: list[Entry], xml: Element) -> Image:
    first = group[0]
    axes = [
        *(axis for axis in dict.fromkeys(a for each in group for a in each.start) if axis not in "YX"),
        *"YX",
    ]
    zooms = [_zoom(first, axis) for axis in axes]
    starts = np.rint(np.array([[each.start.get(axis, 0) for axis in axes] for each in group]) * zooms).astype(
        int
    )
    sizes = np.array([[*(each.stored.get(axis, 1) for axis in axes), each.samples] for each in group])
    corner, channels = starts.min(axis=0), [0]
    if "C" in axes:
        column = axes.index("C")
        stored = {
            at + n for at, size in zip(starts[:, column], sizes[:, column], strict=True) for n in range(size)
        }
        channels, corner[column] = sorted(stored), 0
        starts[:, column] = np.searchsorted(channels, starts[:, column])
    coverage = Coverage(np.pad(starts - corner, [(0, 0), (0, 1)]), sizes)
    decoded = sizes[[not is_read_by_offset(each) for each in group]].max(axis=0, initial=1).tolist()
    pixels = Mosaic(
        path, group, coverage, Decoder(path, (decoded[-3], decoded[-2], decoded[-1]), first.dtype)
    )
    steps = [_step(xml, *each) for each in zip(axes, zooms, corner.tolist(), strict=True)] + [Axis()]
    letters, shape = [*axes, "S"], coverage.shape
    kept = tuple(axis for axis, letter in enumerate(letters) if shape[axis] > 1 or letter in "YX")
    scene = xml.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{first.scene}']")
    bits = fewer_bits(xml.findtext(f"{_IMAGE}/ComponentBitCount"), first.dtype)
    image = image_of(
        Viewed(pixels, kept, (0,) * len(shape)),
        [shape[axis] for axis in kept],
        first.dtype,
        [letters[axis] for axis in kept],
        [steps[axis] for axis in kept],
        Metadata(channels=_channels(xml, channels, first.samples), significant_bits=bits),
        name=(scene is not None and scene.get("Name")) or (f"scene {first.scene}" if first.scene > 0 else ""),
        read_bytes=max(READ_BYTES, piece_bytes(path, decoded, first.dtype)),
    )
    return image if coverage.is_whole else replace(image, valid=Viewed(coverage, kept, (0,) * len(shape)))


def _step(xml: Element, axis: str, zoom: float, start: int) -> Axis:
    if axis == "T":
        return step(float(xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment") or 0), "s")
    spacing = float(xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") or 0) * 1e6 / zoom
    return step(spacing, "um", start * spacing)


def _channels(xml: Element, numbers: Sequence[int], samples: int) -> tuple[Channel, ...]:
    """A colour channel has no colour of its own, and a lone one needs no name."""
    described = xml.findall(f"{_IMAGE}/Dimensions/Channels/Channel")
    shown = {each.get("Id"): each for each in xml.findall("Metadata/DisplaySetting/Channels/Channel")}
    if numbers[-1] >= len(described) or (samples > 1 and len(numbers) == 1):
        return ()
    channels = []
    for each in (described[number] for number in numbers):
        argb = shown.get(each.get("Id"), each).findtext("Color") or each.findtext("Color") or ""
        colour = argb[-6:].upper() if argb.startswith("#") and len(argb) >= 7 and samples == 1 else None
        channels.append(Channel(each.get("Name") or None, colour))
    return tuple(channels)
