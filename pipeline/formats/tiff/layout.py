"""How an image is cut into the pages and tiles of a TIFF."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image, Source, boxes

_TILE_BYTES = 2**22
_READ_BYTES = 2**23
_STRIP_BYTES = 2**18
"""The sizes of smaller strips would be stored in 16 bits, which ImageJ reads as signed."""
_SMALL_PLANE = 4096**2
"""Up to this many pixels, no viewer needs tiles or overviews."""
_IMAGEJ_PLANE = 2**29
"""In bytes. ImageJ holds a plane in one array, and makes copies of it."""

CLASSIC_BYTES = 2**32 - 2**25
"""What 32-bit offsets reach, less room for the metadata."""


def layouts_of(source: Source, ome: bool, dtype: np.dtype[Any] | None = None) -> list["Layout"]:
    """One image of modest size is laid out as plain ImageJ needs it: in strips, with no other pages."""
    layouts = [Layout.of(image, dtype or image.dtype, ome=ome) for image in source.images]
    first, *others = layouts
    if ome or others or first.image.metadata.georeference or first.image.valid is not None:
        return layouts
    pixels = first.sizes["Y"] * first.sizes["X"]
    plane_bytes = pixels * first.samples * first.dtype.itemsize
    fits = plane_bytes <= _IMAGEJ_PLANE and first.pages * (plane_bytes * 1.001 + 512) <= CLASSIC_BYTES
    return [replace(first, in_strips=fits and (source.in_strips or pixels <= _SMALL_PLANE))]


@dataclass(frozen=True)
class _PageMask:
    image: Image

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        image, spans = self.image, dict(zip("YX", box, strict=True))
        assert image.valid is not None
        full = tuple(
            spans.get(letter, slice(0, size)) for letter, size in zip(image.axes, image.shape, strict=True)
        )
        valid = np.array(image.valid[full], bool, ndmin=len(full))
        valid = np.moveaxis(valid, [image.axes.index(letter) for letter in "YX"], [-2, -1])
        every_band = valid.reshape(-1, *valid.shape[-2:]).all(axis=0)
        return np.broadcast_to(every_band, [span.stop - span.start for span in box])


@dataclass(frozen=True)
class Layout:
    image: Image
    dtype: np.dtype[Any]
    sample_axis: str
    """The axis that lies within a page, beside Y and X, or ""."""
    in_strips: bool = False
    """Uncompressed, and without overviews. Its tiles are then the strips."""

    @classmethod
    def of(cls, image: Image, dtype: np.dtype[Any], *, ome: bool) -> "Layout":
        long = [letter for letter, size in zip(image.axes, image.shape, strict=True) if size > 1]
        others = [letter for letter in long if letter not in "YX"]
        sample_axis = ""
        if "S" in others:
            sample_axis = "S"
        elif "C" in others and (
            image.colour or image.alpha is not None or (image.axes[-1] == "C" and not ome)
        ):
            sample_axis = "C"
        elif len(others) == 1 and image.metadata.georeference and not ome:
            # GIS programs show one page, so a stack becomes its bands.
            sample_axis = others[0]
        # OME has no half floats. Widening them loses nothing.
        return cls(image, np.dtype("f4") if ome and dtype == np.float16 else dtype, sample_axis)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.image.axes, self.image.shape, strict=True))

    @property
    def samples(self) -> int:
        return self.sizes.get(self.sample_axis, 1)

    @property
    def planar(self) -> bool:
        return bool(self.sample_axis) and self.image.axes.index(self.sample_axis) < self.image.axes.index("Y")

    @property
    def stack(self) -> str:
        """The axes that count pages."""
        return "".join(letter for letter in self.image.axes if letter not in "YX" + self.sample_axis)

    @property
    def axes(self) -> str:
        return self.stack + (f"{self.sample_axis}YX" if self.planar else f"YX{self.sample_axis}")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[letter] for letter in self.axes)

    @property
    def pages(self) -> int:
        return math.prod(self.sizes[letter] for letter in self.stack)

    @property
    def tile(self) -> tuple[int, int]:
        if self.in_strips:
            return max(1, _STRIP_BYTES // (self.sizes["X"] * self._pixel_bytes)), self.sizes["X"]
        side = 512
        while side > 16 and side**2 * self._pixel_bytes > _TILE_BYTES:
            side //= 2
        # TIFF asks for multiples of 16.
        height, width = (min(side, -(-self.sizes[letter] // 16) * 16) for letter in "YX")
        return height, width

    @property
    def _pixel_bytes(self) -> int:
        return self.dtype.itemsize * (1 if self.planar else self.samples)

    def mask(self) -> "Layout":
        """The mask of a one-page image, as a page of its own."""
        shape = (self.sizes["Y"], self.sizes["X"])
        return Layout(Image(_PageMask(self.image), shape, np.dtype(bool), "YX"), np.dtype(bool), "")

    def tiles(self) -> Iterator[NDArray[Any]]:
        """Every tile in the file's order."""
        for box in self.blocks():
            yield from self.tiles_of(box)

    def blocks(self) -> Iterator[Box]:
        """Boxes of the image, of tiles that follow each other. Each is one read, as reads have a price."""
        height, width = self.tile
        steps = dict.fromkeys(self.axes, 1) | {"Y": height, "X": width}
        if self.sample_axis and not self.planar:
            steps[self.sample_axis] = self.samples
        # A block grows along an axis only if it spans all the later ones, so that the order holds.
        for letter in reversed(self.axes):
            room = _READ_BYTES // (math.prod(steps.values()) * self.dtype.itemsize)
            steps[letter] *= max(1, min(room, -(-self.sizes[letter] // steps[letter])))
            if steps[letter] < self.sizes[letter]:
                break
        for box in boxes(self.shape, [steps[letter] for letter in self.axes]):
            yield tuple(box[self.axes.index(letter)] for letter in self.image.axes)

    def tiles_of(self, box: Box) -> Iterator[NDArray[Any]]:
        height, width = self.tile
        block = self.image.pixels[box].transpose([self.image.axes.index(letter) for letter in self.axes])
        for plane in block.reshape(-1, *block.shape[self.axes.index("Y") :]):
            for y in range(0, plane.shape[0], height):
                for x in range(0, plane.shape[1], width):
                    yield plane[y : y + height, x : x + width].astype(self.dtype)
