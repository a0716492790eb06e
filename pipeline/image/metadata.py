"""What a file says about its pixels, in terms that every format shares."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

AFFINE = "affine"
"""The attribute that places a volume in a scanner: its "shape", NIfTI's "matrix", and any "nifti" fields."""
FITS = "fits"
"""The attribute that keeps a FITS header: the image's "shape", the number of its "hdu", and its "cards"."""


@dataclass(frozen=True)
class Axis:
    name: str | None = None
    """The input's own name for the axis, such as "latitude"."""
    spacing: float | None = None
    unit: str | None = None
    """Spelt as in OME-Zarr: "micrometer", "second"."""
    origin: float | None = None


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    colour: str | None = None
    """RRGGBB, in hexadecimal."""
    scale: float | None = None
    offset: float | None = None
    """The physical value is pixel · scale + offset."""
    unit: str | None = None


@dataclass(frozen=True)
class Georeference:
    crs: str | None = None
    """"EPSG:n", or WKT."""
    transform: tuple[float, float, float, float, float, float] | None = None
    """In GDAL's order, from the corner of the first pixel."""
    tiff_tags: Mapping[str, Any] = field(default_factory=dict)
    """The GeoTIFF and RPC tags as stored, by name, as JSON values. They also hold GCPs and custom CRSs."""


@dataclass(frozen=True)
class Metadata:
    axes: Mapping[str, Axis] = field(default_factory=dict)
    """By axis letter."""
    channels: tuple[Channel, ...] = ()
    orientation: int = 1
    """TIFF's code for how to turn the stored pixels for display."""
    min_is_white: bool = False
    georeference: Georeference | None = None
    tiff: Mapping[str, Any] = field(default_factory=dict)
    """What else a TIFF input held (display table, vendor tags), as JSON values, by a name fit to show."""
    zarr: Mapping[str, Any] = field(default_factory=dict)
    """What has no field above and is kept as attributes of a Zarr array, such as a Zarr input's own."""
    significant_bits: int | None = None
    """How many bits the detector fills, if they are fewer than the type has."""
    tagged_alpha: int | None = None
    """A band that the file calls alpha, though it is an image. A TIFF output calls it the same."""


def fewer_bits(stated: object, dtype: np.dtype[Any]) -> int | None:
    """A stated number of significant bits, if it says more than the type does."""
    bits = int(str(stated)) if str(stated).isdecimal() else 0
    return bits if dtype.kind in "iu" and 1 < bits < 8 * dtype.itemsize - (dtype.kind == "i") else None


def is_scaled(metadata: Metadata) -> bool:
    """Whether the physical values differ from the stored ones."""
    return any(channel.scale not in (None, 1) or channel.offset for channel in metadata.channels)
