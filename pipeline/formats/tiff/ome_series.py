"""The images of an OME-TIFF set, from the OME-XML that maps planes to files and pages."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats.signatures import format_of
from pipeline.formats.tiff.pages import Page, Series, damaged, open_tiff_file, parsing, walk
from pipeline.storage import Place

_MOST_PLANES = 10**7
_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")


class OmeSet:
    """tifffile opens a set with a companion file as one plane, and fills a missing file with zeros."""

    def __init__(self, path: Place) -> None:
        self._home = path
        self._pages: dict[Place, list[Page]] = {}
        # Shared between the files, as a key holds its file's copy of the XML.
        self._keys: dict[int, Any] = {}
        self.root = _read_xml(path)
        if (pointer := self.root.find("{*}BinaryOnly")) is not None:
            self._home = self._member(pointer.attrib["MetadataFile"])
            self.root = _read_xml(self._home)
        names = {uuid.get("FileName", uuid.text) for uuid in self.root.iterfind(".//{*}TiffData/{*}UUID")}
        self._is_alone = len(names) == 1 and self._home == path and _is_tiff(path)

    @property
    def files(self) -> list[Place]:
        return list(dict.fromkeys([self._home, *self._pages]))

    def series(self) -> list[Series]:
        images = self.root.findall("{*}Image")
        return [self._series(image) for image in images if image.find("{*}Pixels/{*}TiffData") is not None]

    def _series(self, image: Element) -> Series:
        (pixels,) = image.findall("{*}Pixels")
        runs = [(data, self._pages_of(data)) for data in pixels.iterfind("{*}TiffData")]
        runs = [(data, pages) for data, pages in runs if pages]
        key = runs[0][1][0].key
        sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in pixels.attrib["DimensionOrder"][:1:-1]}
        # SizeC counts samples, but planes are counted in channels.
        sizes["C"] = max(1, sizes["C"] // key.samplesperpixel)
        if math.prod(sizes.values()) > _MOST_PLANES:
            raise damaged(self._home, f"its OME-XML claims more than {_MOST_PLANES:,} planes")
        planes: list[Page | None] = [None] * math.prod(sizes.values())
        for data, pages in runs:
            start = [int(data.get(f"First{axis}", 0)) for axis in sizes]
            first = int(np.ravel_multi_index(start, tuple(sizes.values())))
            if data.get("PlaneCount") is None and data.get("IFD") is None:
                if len(runs) == 1 and len(pages) < len(planes) - first:
                    raise damaged(self._home, "it has fewer pages than its OME-XML lists")
                pages = pages[: len(planes) - first]
            for number, page in enumerate(pages, first):
                if (page.key.shaped, page.key.dtype) != (key.shaped, key.dtype) or number >= len(planes):
                    raise damaged(page.path, "its pages do not match its OME-XML")
                planes[number] = page
        stack = {axis: size for axis, size in sizes.items() if size > 1}
        if set(stack) & set(key.axes):
            raise damaged(self._home, "it has Z both within and across pages")
        shape, axes = (*stack.values(), *key.shape), "".join(stack) + key.axes
        return Series(planes, shape, axes, image.get("Name", ""), ome=image)

    def _pages_of(self, data: Element) -> list[Page]:
        path = self._file_of(data.find("{*}UUID"))
        if path not in self._pages:
            with parsing(path), open_tiff_file(path) as tiff:
                self._pages[path] = [indexed for _, indexed in walk(path, tiff, self._keys)]
        pages, first = self._pages[path], int(data.get("IFD", 0))
        count = int(data.get("PlaneCount", data.get("NumPlanes", 1 if "IFD" in data.attrib else len(pages))))
        if first + count > len(pages):
            raise damaged(path, "it has fewer pages than its OME-XML lists")
        return pages[first : first + count]

    def _file_of(self, uuid: Element | None) -> Place:
        """A file that was renamed still names itself by its old name."""
        if uuid is None or self._is_alone:
            return self._home
        text = (uuid.text or "").strip()
        if text == self.root.get("UUID") or not (text or "FileName" in uuid.attrib):
            return self._home
        if "FileName" in uuid.attrib:
            return self._member(uuid.attrib["FileName"])
        if text not in self._by_uuid:
            raise IncompleteSetError(
                f"{self._home} is part of a multi-file OME-TIFF set, and no TIFF beside it is {text}. "
                "Put all the files of the set in one folder."
            )
        return self._by_uuid[text]

    @cached_property
    def _by_uuid(self) -> dict[str, Place]:
        """The TIFFs in the set's folder. Where a copy shares a UUID, the first by name counts."""
        folder, found = self._home.parent, {}
        for name in reversed(folder.names()):
            if name.lower().endswith(_SUFFIXES) and (folder / name).is_file():
                with suppress(InputError), parsing(folder / name):
                    found[_read_xml(folder / name).get("UUID", "")] = folder / name
        return found

    def _member(self, name: str) -> Place:
        path = self._home.beside(name)
        if path not in self._pages and not path.is_file():
            raise IncompleteSetError(
                f"{self._home} is part of a multi-file OME-TIFF set, and {path} is missing. "
                "Put all the files of the set in one folder, under their first names."
            )
        return path

    def unlisted(self, found: list[Series]) -> int:
        """How many full-size pages belong to no image."""
        listed = {id(page) for series in found for page in series.pages}
        pages = (page for pages in self._pages.values() for page in pages)
        return sum(id(page) not in listed and not page.key.subfiletype & 5 for page in pages)

    def mask(self, series: Series) -> Page | None:
        pages = self._pages.get(self._home, []) if len(series.pages) == 1 else []
        size = series.key.shaped[2:4]
        return next((page for page in pages if page.key.is_mask and page.key.shaped[2:4] == size), None)


def _read_xml(path: Place) -> Element:
    if not _is_tiff(path):
        return fromstring(path.read())
    with open_tiff_file(path) as tiff:
        return fromstring(tiff.pages.first.description)


def first_tiff(path: Place) -> Place:
    """`path`, or if it is a companion file, the first TIFF of its set."""
    if _is_tiff(path):
        return path
    found = OmeSet(path).series()
    if not found:
        raise InputError(f"{path} is OME-XML that names no TIFF files. Convert it: bfconvert IN OUT.ome.tif")
    return next(page.path for page in found[0].pages if page)


def _is_tiff(path: Place) -> bool:
    with path.open() as file:
        return format_of(file.read(4)) == "tiff"
