"""Which pages of a TIFF make which images, where nothing but their tags tells."""

from dataclasses import replace
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.tiff.pages import Page, Series, walk
from pipeline.storage import Place

_PLACE_AND_NODATA = (33922, 34264, 42113)


def plain_series(path: Place, tiff: Any) -> list[Series]:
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
    alike = (
        not page.is_shaped
        and page.is_tiled
        and base.is_tiled
        and (page.dtype, page.axes) == (base.dtype, base.axes)
    )
    return bool(
        page.is_reduced or (alike and factor > 1.9 and abs(base.imagelength / factor - page.imagelength) < 2)
    )


def stacked(pages: list[Page | None], name: str = "") -> Series:
    key = next(page.key for page in pages if page)
    if len(pages) == 1:
        return Series(pages, key.shape, key.axes, name)
    return Series(pages, (len(pages), *key.shape), "I" + key.axes, name)
