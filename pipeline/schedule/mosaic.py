"""A mosaic of colours as four images, one for each site of its 2×2 cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image, Pixels
from pipeline.schedule.grid import box_shape


def sites(image: Image, box: Box) -> Iterator[tuple[Image, Box, Box]]:
    """For each site in the box: its image, its part of the box there, and where that goes in the box."""
    steps = tuple(2 if axis in "YX" else 1 for axis in image.axes)
    for firsts in product(*map(range, steps)):
        axes = list(zip(firsts, steps, box, image.shape, strict=True))
        part = tuple(
            slice(*(len(range(first, end, step)) for end in (span.start, span.stop)))
            for first, step, span, _ in axes
        )
        if all(box_shape(part)):
            site = replace(
                image,
                shape=tuple(len(range(first, length, step)) for first, step, _, length in axes),
                pixels=_Strided(image.pixels, firsts, steps),
                valid=None if image.valid is None else _Strided(image.valid, firsts, steps),
            )
            yield (
                site,
                part,
                tuple(slice((first - span.start) % step, None, step) for first, step, span, _ in axes),
            )


@dataclass(frozen=True)
class _Strided:
    pixels: Pixels
    firsts: tuple[int, ...]
    steps: tuple[int, ...]

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        around = tuple(
            slice(first + step * span.start, first + step * (span.stop - 1) + 1)
            for first, step, span in zip(self.firsts, self.steps, box, strict=True)
        )
        pixels = np.broadcast_to(self.pixels[around], box_shape(around))
        return pixels[tuple(slice(None, None, step) for step in self.steps)].copy()
