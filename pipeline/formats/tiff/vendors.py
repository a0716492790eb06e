"""Pixel sizes and channels, from where each family of microscope and scanner keeps them."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import zip_longest
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from pipeline.formats.palette import hexadecimal
from pipeline.formats.tiff.ome_xml import read_ome
from pipeline.formats.tiff.pages import Series
from pipeline.formats.tiff.units import unit_name
from pipeline.image.metadata import Axis, Channel

_Found = tuple[dict[str, Axis], tuple[Channel, ...]]

_PRINT_DENSITIES = {1, 72, 96}
"""Dots an inch that programs write when they know no size."""


def calibration(tiff: Any, series: Series) -> _Found:
    if series.ome is not None:
        return read_ome(series.ome)
    axes: dict[str, Axis] = {}
    channels: tuple[Channel, ...] = ()
    for read in (_resolution, _shaped, _imagej, _micromanager, _lsm, _metamorph, _aperio, _qpi, _fei, _zeiss):
        # Each finds nothing in another family's file, and a malformed note must not stop the run.
        with suppress(
            KeyError, TypeError, ValueError, IndexError, AttributeError, ZeroDivisionError, ParseError
        ):
            found_axes, found_channels = read(tiff, series)
            axes, channels = axes | found_axes, found_channels or channels
    return axes, channels


def significant_bits(tiff: Any, series: Series) -> object:
    """As it is stated, if it is."""
    key = series.key
    if series.ome is not None and (bits := series.ome.find("{*}Pixels").get("SignificantBits")):
        return bits
    if tiff.is_micromanager and (
        bits := (tiff.micromanager_metadata or {}).get("Summary", {}).get("BitDepth")
    ):
        return bits
    # MaxSampleValue may also be the brightest pixel of this one page.
    most = key.tags.valueof(281)
    most = max(most) if isinstance(most, tuple) else most
    return (
        most.bit_length()
        if isinstance(most, int) and most > 255 and not most & (most + 1)
        else key.bitspersample
    )


def _spacings(unit: str | None, sizes: Mapping[str, Any], factor: float = 1) -> dict[str, Axis]:
    return {
        letter: Axis(spacing=float(size) * factor, unit=unit)
        for letter, size in sizes.items()
        if size and 0 < float(size) < math.inf
    }


def _pixel_size(key: Any) -> dict[str, float]:
    """In the unit of the resolution tags."""
    ratios = {"X": key.tags.valueof(282), "Y": key.tags.valueof(283)}
    return {letter: ratio[1] / ratio[0] for letter, ratio in ratios.items() if ratio and ratio[0]}


def _resolution(tiff: Any, series: Series) -> _Found:
    sizes = _pixel_size(series.key)
    micrometers = {2: 25400, 3: 10000, 4: 1000, 5: 1}[series.key.resolutionunit]
    if round(25400 / (sizes["X"] * micrometers), 1) in _PRINT_DENSITIES:
        return {}, ()
    return _spacings("micrometer", sizes, micrometers), ()


def _shaped(tiff: Any, series: Series) -> _Found:
    (notes,) = tiff.shaped_metadata
    return _spacings(unit_name(notes["unit"]), {**_pixel_size(series.key), "Z": notes.get("spacing")}), ()


def _imagej(tiff: Any, series: Series) -> _Found:
    notes = tiff.imagej_metadata
    axes = _spacings(unit_name(notes.get("tunit", "sec")), {"T": notes.get("finterval")})
    if unit := unit_name(notes.get("unit")):
        # ImageJ leaves out a spacing of 1.
        for letter, size in {**_pixel_size(series.key), "Z": abs(notes.get("spacing", 1))}.items():
            axes |= _spacings(unit_name(notes.get(f"{letter.lower()}unit", unit)), {letter: size})
    count = notes.get("channels", 1)
    tables, labels = notes.get("LUTs", []), notes.get("Labels", [])
    colours = [hexadecimal(tables[n][:, -1]) if len(tables) == count > 1 else None for n in range(count)]
    # Labels name planes, so they name channels only if they repeat with them.
    repeat = count > 1 and len(labels) >= count and labels == labels[:count] * (len(labels) // count)
    names = [labels[n] if repeat else None for n in range(count)]
    return axes, tuple(map(Channel, names, colours)) if any(names) or any(colours) else ()


def _micromanager(tiff: Any, series: Series) -> _Found:
    summary = tiff.micromanager_metadata["Summary"]
    size = summary.get("PixelSize_um")
    axes = _spacings("micrometer", {"X": size, "Y": size, "Z": abs(summary.get("z-step_um", 0))})
    axes |= _spacings("millisecond", {"T": summary.get("Interval_ms")})
    names = summary.get("ChNames", [])
    colours = [f"{value & 0xFFFFFF:06X}" for value in summary.get("ChColors") or []]
    return axes, tuple(Channel(name, colour) for name, colour in zip_longest(names, colours))


def _lsm(tiff: Any, series: Series) -> _Found:
    notes = tiff.lsm_metadata
    axes = _spacings("micrometer", {letter: notes[f"VoxelSize{letter}"] for letter in "XYZ"}, 1e6)
    axes |= _spacings("second", {"T": notes.get("TimeIntervall")})
    table = notes.get("ChannelColors") or {}
    return axes, tuple(map(Channel, table.get("ColorNames", []), map(hexadecimal, table.get("Colors", []))))


def _metamorph(tiff: Any, series: Series) -> _Found:
    notes = tiff.stk_metadata
    if not notes["SpatialCalibration"]:
        return {}, ()
    sizes = {"X": notes["XCalibration"], "Y": notes["YCalibration"], "Z": abs(notes["ZDistance"][0])}
    return _spacings(unit_name(notes["CalibrationUnits"]), sizes), ()


def _aperio(tiff: Any, series: Series) -> _Found:
    size = re.findall(r"\|MPP = ([\d.]+)", series.key.description)[0]
    return _spacings("micrometer", {"X": size, "Y": size}), ()


def _qpi(tiff: Any, series: Series) -> _Found:
    if not tiff.is_qpi:
        return {}, ()
    notes = [fromstring(page.key.description) for page in series.pages if page]
    colours = [(note.findtext("Color") or "255,255,255").split(",") for note in notes]
    return {}, tuple(map(Channel, [note.findtext("Name") for note in notes], map(hexadecimal, colours)))


def _fei(tiff: Any, series: Series) -> _Found:
    scan = tiff.fei_metadata["Scan"]
    return _spacings("nanometer", {"X": scan["PixelWidth"], "Y": scan["PixelHeight"]}, 1e9), ()


def _zeiss(tiff: Any, series: Series) -> _Found:
    # The fourth number is the size in metres at a width of 1024 pixels, whatever the width that was stored.
    size = tiff.sem_metadata[""][3] * 1024 / series.key.imagewidth
    return _spacings("nanometer", {"X": size, "Y": size}, 1e9), ()
