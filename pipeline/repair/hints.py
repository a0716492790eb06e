"""Naming `--repair` where hot pixels or stripes are plain to see, and it was not asked for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.fills import find_fills, without_fills
from engine.repair.hot_pixels import SIGMAS, find_hot_pixels, least_height
from engine.repair.stripes import stripe_evidence
from pipeline.image import Image
from pipeline.image.planes import channel_box, channel_count, plane_shape, read_planes, stack_axes

_SIDE, _SMALLEST_SIDE = 320, 96
_PLACES = ((0.3, 0.3), (0.7, 0.5), (0.5, 0.7))

_PLAIN_SIGMAS = 12
_HOT_SHARE, _FEWEST_HOT = 1e-4, 8


def hints(image: Image, repairs: Sequence[str]) -> Iterator[str]:
    if min(plane_shape(image)) < _SMALLEST_SIDE:
        return
    windows = list(_windows(image))
    if "hot-pixels" not in repairs and _has_hot_pixels(windows):
        yield "Lone pixels stand out, and are kept. If they are defects, give --repair hot-pixels."
    for lines, turned in (("rows", windows), ("columns", [window.T for window in windows])):
        # By chance alone, the evidence is a fifth of this.
        if (
            "stripes" not in repairs
            and np.mean(list(map(stripe_evidence, turned))) > 5 / len(turned[0]) ** 0.5
        ):
            yield f"The {lines} are striped, which is kept. If it is a defect, give --repair stripes."


def _has_hot_pixels(windows: Sequence[NDArray[Any]]) -> bool:
    """Defects stand apart. In the tail of speckle or of a texture, faint outliers far outnumber them."""
    leasts = [least_height(window[None, : _SIDE // 3]) for window in windows]

    def count(sigmas: float) -> int:
        found = (
            find_hot_pixels(window, least * sigmas / SIGMAS, sigmas)
            for window, least in zip(windows, leasts, strict=True)
        )
        return sum(len(rows) for rows, _, _ in found)

    plain = count(_PLAIN_SIGMAS)
    return plain >= max(_FEWEST_HOT, _HOT_SHARE * sum(map(np.size, windows))) and 2 * plain > count(SIGMAS)


def _windows(image: Image) -> Iterator[NDArray[Any]]:
    """A few, spread over the area, the planes and the channels."""
    boxes = []
    for number, shares in enumerate(_PLACES):
        share = (number + 0.5) / len(_PLACES)
        plane = tuple(int(share * image.shape[axis]) for axis in stack_axes(image))
        starts = [
            int(at * max(length - _SIDE, 0)) for at, length in zip(shares, plane_shape(image), strict=True)
        ]
        spans = (
            slice(at, min(at + _SIDE, length)) for at, length in zip(starts, plane_shape(image), strict=True)
        )
        if (box := channel_box(image, plane, int(share * channel_count(image)), *spans)) not in boxes:
            boxes.append(box)
    windows = (read_planes(image, box)[0, 0] for box in boxes)
    return (without_fills(window, _far_fills(window)) for window in windows)


def _far_fills(window: NDArray[Any]) -> tuple[float, ...]:
    """Those below zero or beyond any count. A pixel that is stuck at 0 or at full scale is a defect."""
    return tuple(fill for fill in find_fills(window) if not 0 <= fill <= 2**32)
