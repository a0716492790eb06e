"""Validity masks: a page of the image's own file, or GDAL's .msk file beside it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats.portable import Portable
from pipeline.formats.tiff.pages import Page, open_tiff_file, parsing, walk
from pipeline.formats.tiff.pixels import SeriesPixels
from pipeline.formats.tiff.series import stacked
from pipeline.image import Box, Image, Pixels
from pipeline.storage import Place


def with_mask_file(image: Image, path: Place) -> Image:
    mask, read_bytes = _open_mask(path, image.axes, image.shape)
    valid = Portable(mask, _reopen_mask, path, image.axes, image.shape)
    return replace(image, valid=valid, read_bytes=max(image.read_bytes, read_bytes))


def _open_mask(path: Place, axes: str, shape: tuple[int, ...]) -> tuple[Pixels, int]:
    with parsing(path), open_tiff_file(path) as tiff:
        _, page = next(walk(path, tiff))
    sizes = dict(zip(axes, shape, strict=True))
    if any(sizes.get(letter) != size for letter, size in zip(page.key.axes, page.key.shape, strict=True)):
        raise InputError(
            f"The mask {path} has the shape {page.key.shape}, its image {shape}. Mend it or move it away."
        )
    return page_mask(axes, page)


def _reopen_mask(path: Place, axes: str, shape: tuple[int, ...]) -> Pixels:
    return _open_mask(path, axes, shape)[0]


def page_mask(axes: str, page: Page) -> tuple[Pixels, int]:
    series = stacked([page])
    pixels = SeriesPixels(series)
    return _Mask(pixels, series.axes, axes), pixels.read_bytes


@dataclass(frozen=True)
class _Mask:
    pixels: Pixels
    own_axes: str
    image_axes: str

    def __getitem__(self, box: Box, /) -> NDArray[np.bool_]:
        places = [self.image_axes.index(letter) for letter in self.own_axes]
        valid = self.pixels[tuple(box[place] for place in places)] != 0
        others = [place for place in range(len(box)) if place not in places]
        return np.expand_dims(valid.transpose(np.argsort(places)), others)
