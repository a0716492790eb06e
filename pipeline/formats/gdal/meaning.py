"""What GIS conventions add to an image: where it lies, which pixels are valid, and what its bands are."""

import math
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.gdal.sidecars import Sidecars, unusable
from pipeline.formats.tiff import gdal_tags
from pipeline.formats.tiff.geotiff import has_position, read_tags
from pipeline.formats.tiff.mask import with_mask_file
from pipeline.image import Box, Image, Pixels
from pipeline.image.metadata import Georeference
from pipeline.image.planes import channel_axes, stored_channels


@dataclass(frozen=True)
class Meaning:
    georeference: Georeference | None = None
    nodata: str = ""
    items: tuple[gdal_tags.Item, ...] = ()
    roles: tuple[str, ...] = ()
    """Of each band: "red", "alpha" and so on."""
    band_nodata: tuple[float | None, ...] = ()
    """Only if the bands differ in it."""

    def nodata_as(self, dtype: np.dtype[Any]) -> float | None:
        return None if self.band_nodata else gdal_tags.parse_nodata(self.nodata, dtype)

    @property
    def is_placed(self) -> bool:
        return bool(self.georeference and has_position(self.georeference.tiff_tags))


def stated_meaning(page: Any) -> Meaning:
    """A TIFF page's tags, not yet interpreted."""
    tags = read_tags(page)
    return Meaning(
        Georeference(tiff_tags=tags) if tags else None,
        str(page.tags.valueof(gdal_tags.NODATA, "")),
        tuple(gdal_tags.read_items(page)),
    )


def read_meaning(stated: Meaning, bands: int, dtype: np.dtype[Any], sidecars: Sidecars) -> Meaning:
    """GDAL passes over a damaged sidecar in silence, and here it is refused."""
    has_roles = any(item.get("role") == "colorinterp" for item in stated.items)
    if not (stated.georeference or sidecars.contents or has_roles):
        return stated
    from pipeline.formats.gdal.georeference import interpret

    if sidecars.aux:
        try:
            fromstring(sidecars.contents[".tif.aux.xml"])
        except ParseError as error:
            raise unusable(sidecars.aux, error) from error
    meaning = interpret(stated, bands, dtype, {end: data for end, data in sidecars.contents.items() if data})
    if sidecars.world and not meaning.is_placed:
        raise unusable(sidecars.world, "it is not the six numbers of a world file")
    return meaning


def with_meaning(image: Image, meaning: Meaning, sidecars: Sidecars) -> Image:
    """The bands of `meaning` are the image's samples."""
    metadata, count = image.metadata, len(meaning.roles) or _samples(image)
    others = {"GDAL metadata": items} if (items := gdal_tags.other_items(meaning.items)) else {}
    image = replace(
        image,
        nodata=meaning.nodata_as(image.dtype),
        colour=image.colour or (meaning.roles[:3] == ("red", "green", "blue") and count == _samples(image)),
        metadata=replace(
            metadata,
            georeference=meaning.georeference,
            channels=metadata.channels
            or (gdal_tags.channels_of(meaning.items, count) if count == stored_channels(image) else ()),
            tiff={**metadata.tiff, **others},
        ),
    )
    if "alpha" in meaning.roles[1:] and image.alpha is None and count == _samples(image):
        image = replace(image, alpha=meaning.roles.index("alpha", 1))
    if image.valid is None and sidecars.mask:
        return with_mask_file(image, sidecars.mask)
    together = next(
        (item["value"].split() for item in meaning.items if item.get("name") == "NODATA_VALUES"), []
    )
    values = [
        None if value is None else gdal_tags.parse_nodata(str(value), image.dtype)
        for value in together or meaning.band_nodata
    ]
    if image.valid is not None or len(values) != _samples(image):
        return image
    if len(values) == 1:
        return replace(image, nodata=values[0])
    markers = tuple(math.nan if value is None else value for value in values)
    return replace(image, valid=_Unmarked(image.pixels, channel_axes(image)[-1], markers, bool(together)))


def _samples(image: Image) -> int:
    return image.shape[axes[-1]] if (axes := channel_axes(image)) else 1


@dataclass(frozen=True)
class _Unmarked:
    """A mask from a nodata value for each band."""

    pixels: Pixels
    axis: int
    markers: tuple[float, ...]
    together: bool
    """A pixel is invalid only if every band has its value."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        bands = slice(0, len(self.markers)) if self.together else box[self.axis]
        pixels = self.pixels[(*box[: self.axis], bands, *box[self.axis + 1 :])]
        valid = pixels != np.reshape(self.markers[bands], (-1, *[1] * (len(box) - self.axis - 1)))
        return valid.any(self.axis, keepdims=True) if self.together else valid
