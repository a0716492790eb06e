"""The images of the microscope and slide formats whose layout tifffile knows, with its gaps mended."""

import math
import string
from dataclasses import replace
from typing import Any

from tifffile import TiffPage

from pipeline.errors import InputError
from pipeline.formats.tiff.pages import Page, Series, damaged, index_page, open_tiff_file, whole_page
from pipeline.formats.tiff.pixels import stack_shape
from pipeline.formats.tiff.series import stacked
from pipeline.storage import Place
from pipeline.storage.disk import Disk

_VENDORS = (
    *("shaped", "imagej", "lsm", "mmstack", "ndtiff", "scanimage", "stk", "fluoview", "sis", "nih", "eer"),
    *("svs", "scn", "qpi", "ndpi", "bif", "avs", "philips"),
)
_SLIDES = {"svs", "scn", "qpi", "ndpi", "bif", "avs", "philips", "trestle", "mikroscan", "motic", "huron"}
_SLIDE_EXTRAS = {"thumbnail", "label", "macro", "map", "overview", "probability"}


def vendor_series(path: Place, tiff: Any) -> tuple[list[Series], list[str]] | None:
    """The images and the names of what else the file shows, or None if it is no vendor's."""
    if not any(getattr(tiff, f"is_{vendor}") for vendor in _VENDORS):
        return None
    try:
        found = list(tiff.series)
    except RuntimeError:
        # The pages are not all alike, as the description says they are.
        return None
    if found and found[0].kind == "shaped":
        # tifffile takes any image of half the size for a level, and a level of one row for an image.
        levels = (level for series in found for level in series.levels)
        full = [level for level in levels if not (level.keyframe.is_subifd or level.keyframe.is_reduced)]
        found = sorted(full, key=lambda level: level.keyframe.offset)
    if not found or found[0].kind in ("generic", "uniform", "geotiff") or _is_stale(tiff, found):
        return None
    images: list[Series] = []
    omitted = []
    for series in found:
        if series.kind in _SLIDES and series.name.lower() in _SLIDE_EXTRAS:
            omitted.append(f"the slide's {series.name.lower()} image")
        elif not (images and series.kind == "lsm" and series.keyframe.is_reduced):
            images.append(_shaped(tiff, series, _pages(path, tiff, series)))
    return images, omitted


def _is_stale(tiff: Any, found: list[Any]) -> bool:
    """A description goes stale when another program adds pages or a mask and copies it."""
    if found[0].kind not in ("shaped", "imagej"):
        return False
    listed = sum(len(series) for series in found)
    return listed < len(tiff.pages) or any(
        each.keyframe.is_reduced or each.keyframe.is_mask for each in found
    )


def _pages(path: Place, tiff: Any, series: Any) -> list[Page | None]:
    key, size = series.keyframe, tiff.filehandle.size
    if series.is_truncated or (
        series.kind in ("imagej", "shaped") and series.dataoffset and not key.is_tiled
    ):
        # ImageJ above 4 GB and MetaMorph list only the first page. The others follow it.
        if not key.is_final:
            raise InputError(f"{path} is a compressed stack with one directory. Save it again uncompressed.")
        starts = (key.dataoffsets[0] + number * key.nbytes for number in range(series.size // key.size))
        return [whole_page(path, key.offset, key, start, size) for start in starts]
    if series.kind == "mmstack":
        return _micromanager_pages(path, tiff, series)
    pages = [page and index_page(_path_of(page, path, tiff), page, page.keyframe) for page in series]
    if series.kind == "scanimage" and not tiff.is_bigtiff and len(pages) > 2 and key.is_final:
        # tifffile counts these frames by the file's size, and misses the last if nothing follows it.
        start = 2 * series[-1].dataoffsets[0] - series[-2].dataoffsets[0]
        if start + key.nbytes <= size:
            pages.append(whole_page(path, key.offset, key, start, size))
    return pages


def _micromanager_pages(path: Place, tiff: Any, series: Any) -> list[Page | None]:
    """tifffile assumes where the pixels lie after each directory, and zeroes the pages of a cut file."""
    pages: list[Page | None] = [None] * len(series)
    members: dict[Place, list[tuple[int, int]]] = {}
    for number, frame in enumerate(series):
        if frame is not None:
            members.setdefault(_path_of(frame, path, tiff), []).append((number, frame.offset))
    for member, directories in members.items():
        with open_tiff_file(member) as file:
            for number, directory in directories:
                if not directory:
                    raise damaged(member, "its index lists pages beyond its end")
                file.filehandle.seek(directory)
                pages[number] = index_page(member, TiffPage(file, number), series.keyframe)
    return pages


def _path_of(page: Any, path: Place, tiff: Any) -> Place:
    return path if page.parent is tiff or not path.is_local else Disk(page.parent.filehandle.path)


def _shaped(tiff: Any, series: Any, pages: list[Page | None]) -> Series:
    key = series.keyframe
    try:
        fits = math.prod(stack_shape(series.shape, key.shaped)) == len(pages)
    except ValueError:
        fits = False
    if fits and {"Y", "X"} <= set(series.axes):
        return Series(pages, tuple(series.shape), _distinct(series.axes), series.name)
    # An acquisition that was stopped early, or a line scan: the pages are still planes.
    flat = stacked(pages, series.name)
    channels = dict(zip(series.axes, series.shape, strict=True)).get("C", 1)
    if series.kind == "scanimage" and channels > 1 and len(pages) % channels == 0:
        return replace(flat, shape=(len(pages) // channels, channels, *key.shape), axes="TC" + key.axes)
    return flat


def _distinct(axes: str) -> str:
    """tifffile calls every unknown axis Q."""
    spare = (letter for letter in "QIJK" + string.ascii_uppercase if letter not in axes + "CSTZ")
    letters = ""
    for letter in axes:
        if letter in letters or letter not in string.ascii_uppercase:
            letter = next(unused for unused in spare if unused not in letters)
        letters += letter
    return letters
