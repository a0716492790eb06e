"""An image as the pipeline sees it, whatever file it came from."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pipeline.image.metadata import Metadata
from pipeline.storage import Place

Box = tuple[slice, ...]
"""One slice for each axis, with start and stop given and inside the image, and no step."""


def boxes(shape: Sequence[int], step: Sequence[int]) -> Iterator[Box]:
    """The boxes of a regular grid, in storage order."""
    for starts in itertools.product(*(range(0, n, size) for n, size in zip(shape, step, strict=True))):
        yield tuple(slice(at, min(at + size, n)) for at, size, n in zip(starts, step, shape, strict=True))


class Pixels(Protocol):
    """Lazy pixels: picklable, safe to read from several threads, and opened where they are read."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Image:
    pixels: Pixels
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    """In native byte order."""
    axes: str
    """A distinct capital for each axis. Y and X span a plane, C and S are channels, the rest stack planes."""
    name: str = ""
    """Tells the images of one source apart: a series' name or an array's path."""
    colour: bool = False
    """The first three channels (along S if there is one, else C) are red, green and blue."""
    alpha: int | None = None
    """Which channel along that axis is opacity. It passes through, and pixels where it is 0 are invalid."""
    nodata: float | None = None
    valid: Pixels | None = None
    """A mask, True where a pixel is valid. It takes the same boxes, and its result broadcasts to them."""
    in_memory: bool = False
    """Whether a read is only a slice."""
    read_bytes: int = 0
    """What one read allocates at most, beside its result."""
    chunks: tuple[int, ...] | None = None
    """The shape of what is decoded at once. If it is not given, only the axes after X are read together."""
    metadata: Metadata = field(default_factory=Metadata)
    axes_are_stated: bool = True
    """If not, `axes` follows from the shape alone."""
    assumptions: tuple[str, ...] = ()
    """What could not be known for sure, as warnings."""


@dataclass(frozen=True)
class Source:
    """What one input holds."""

    path: Place
    images: tuple[Image, ...]
    """Everything to denoise, each with its own noise."""
    files: tuple[Place, ...]
    """Every file or folder that is read: `path`, and its companions and sidecars."""
    ome: bool = False
    group: bool = False
    """A Zarr group, whose structure a Zarr output repeats."""
    in_strips: bool = False
    """A TIFF without tiles, which any program opens, and so one whose users expect that of a TIFF output."""
    omitted: tuple[str, ...] = ()
    """What the input holds that is not read, and so reaches no output: "the slide's label image"."""
