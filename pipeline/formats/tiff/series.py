"""Which pages of a TIFF make which images."""

import math
import os
import string
from dataclasses import replace
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.files import is_local
from pipeline.formats.tiff.pages import Page, Series, index_page, walk, whole_page
from pipeline.formats.tiff.pixels import stack_shape

_VENDORS = (
    *("shaped", "imagej", "lsm", "mmstack", "ndtiff", "scanimage", "stk", "fluoview", "sis", "nih", "eer"),
    *("svs", "scn", "qpi", "ndpi", "bif", "avs", "philips"),
)
_SLIDES = {"svs", "scn", "qpi", "ndpi", "bif", "avs", "philips", "trestle", "mikroscan", "motic", "huron"}
_PLACE_AND_NODATA = (33922, 34264, 42113)
_SLIDE_EXTRAS = {"thumbnail", "label", "macro", "map", "overview", "probability"}


def find_series(path: str, tiff: Any) -> tuple[list[Series], list[str]]:
    """The images, and the names of what else the file shows."""
    if any(getattr(tiff, f"is_{vendor}") for vendor in _VENDORS):
        found = list(tiff.series)
        if found and found[0].kind not in ("generic", "uniform", "geotiff") and _is_complete(tiff, found):
            return _vendor_series(path, tiff, found)
    return plain_series(path, tiff), []


def _is_complete(tiff: Any, found: list[Any]) -> bool:
    """A description goes stale when another program adds pages or a mask and copies it."""
    if found[0].kind not in ("shaped", "imagej"):
        return True
    listed = sum(len(series) for series in found)
    return listed >= len(tiff.pages) and not any(series.keyframe.subfiletype & 5 for series in found)


def plain_series(path: str, tiff: Any) -> list[Series]:
    """Pages of one shape and type make a stack. Overviews are left out, and a mask goes with its page."""
    stacks: dict[Any, list[Page]] = {}
    masks: dict[Any, list[Page]] = {}
    for page, indexed in walk(path, tiff):
        if page.is_reduced and page.subifds and not stacks:
            raise InputError(
                f"{path} starts with a preview, as camera raw files do. Develop it to a plain TIFF first."
            )
        if page.is_mask:
            masks.setdefault(page.shaped[2:4], []).append(indexed)
        elif not any(_is_overview(page, stack[0].key) for stack in stacks.values()):
            place = tuple(str(page.tags.valueof(code)) for code in _PLACE_AND_NODATA)
            stacks.setdefault((page.shaped, page.dtype, page.photometric, place), []).append(indexed)
    found = [stacked(list(stack)) for stack in stacks.values()]
    for number, series in enumerate(found):
        if own := masks.get(series.key.shaped[2:4]):
            if len(series.pages) > 1:
                raise InputError(
                    f"{path} is a stack of pages with masks, which tiledenoise does not read. "
                    "Split it into pages: gdal_translate -sds IN OUT.tif"
                )
            found[number] = replace(series, mask=own[0])
    return found


def _is_overview(page: Any, base: Any) -> bool:
    if page.imagewidth * page.imagelength >= base.imagewidth * base.imagelength:
        return False
    # Some writers do not flag their levels: those are tiled, and smaller by the same factor both ways.
    factor = base.imagewidth / page.imagewidth
    alike = page.is_tiled and base.is_tiled and (page.dtype, page.axes) == (base.dtype, base.axes)
    return bool(
        page.is_reduced or (alike and factor > 1.9 and abs(base.imagelength / factor - page.imagelength) < 2)
    )


def stacked(pages: list[Page | None], name: str = "") -> Series:
    key = next(page.key for page in pages if page)
    if len(pages) == 1:
        return Series(pages, key.shape, key.axes, name)
    return Series(pages, (len(pages), *key.shape), "I" + key.axes, name)


def _vendor_series(path: str, tiff: Any, found: list[Any]) -> tuple[list[Series], list[str]]:
    images: list[Series] = []
    omitted = []
    for series in found:
        if series.kind in _SLIDES and series.name.lower() in _SLIDE_EXTRAS:
            omitted.append(f"the slide's {series.name.lower()} image")
        elif not (images and series.kind == "lsm" and series.keyframe.is_reduced):
            images.append(_convert(path, tiff, series))
    return images, omitted


def _convert(path: str, tiff: Any, series: Any) -> Series:
    key = series.keyframe
    count = math.prod(series.shape) // key.size
    pages: list[Page | None]
    if series.is_truncated or (
        series.kind in ("imagej", "shaped") and series.dataoffset and not key.is_tiled
    ):
        # ImageJ above 4 GB and MetaMorph list only the first page. The others follow it.
        start, size = key.dataoffsets[0], tiff.filehandle.size
        if not key.is_final:
            raise InputError(f"{path} is a compressed stack with one directory. Save it again uncompressed.")
        pages = [
            whole_page(path, key.offset, key, start + number * key.nbytes, size) for number in range(count)
        ]
    else:
        pages = [page and index_page(_path_of(page, path, tiff), page, page.keyframe) for page in series]
    try:
        fits = math.prod(stack_shape(series.shape, key.shaped)) == len(pages)
    except ValueError:
        fits = False
    if not (fits and {"Y", "X"} <= set(series.axes)):
        # An acquisition that was stopped early, or a line scan: the pages are still planes.
        return stacked(pages, series.name)
    return Series(pages, tuple(series.shape), _distinct(series.axes), series.name)


def _path_of(page: Any, path: str, tiff: Any) -> str:
    if page.parent is tiff or not is_local(path):
        return path
    return os.fspath(page.parent.filehandle.path)


def _distinct(axes: str) -> str:
    """tifffile calls every unknown axis Q."""
    spare = (letter for letter in "QIJK" + string.ascii_uppercase if letter not in axes + "CSTZ")
    letters = ""
    for letter in axes:
        if letter in letters or letter not in string.ascii_uppercase:
            letter = next(unused for unused in spare if unused not in letters)
        letters += letter
    return letters
