"""Match up two inputs: image with image, and axis with axis, whatever order their formats keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.formats.zarr.arrange import arranged, mixes_channels
from pipeline.image import Box, Image
from pipeline.image.overrides import with_axes
from pipeline.image.planes import from_planes, read_stored, to_planes
from pipeline.schedule.grid import box_shape

Stored = tuple[NDArray[Any], NDArray[np.bool_] | None]
"""As `read_stored` gives it."""


@dataclass(frozen=True)
class Pair:
    reference: Image
    other: Image
    partners: dict[int, int]
    """For an axis of the reference, the other's. Axes of length 1 need none."""

    def read_other(self, box: Box) -> Stored:
        """What the other image holds in a box of the reference, laid out as the reference's pixels are."""
        own = [slice(0, 1)] * len(self.other.shape)
        for axis, partner in self.partners.items():
            own[partner] = box[axis]
        order = [partner for _, partner in sorted(self.partners.items())]

        def turn(planes: NDArray[Any]) -> NDArray[Any]:
            pixels = np.moveaxis(from_planes(self.other, planes, tuple(own)), order, range(len(order)))
            return to_planes(self.reference, pixels.reshape(box_shape(box)))

        stored, valid = read_stored(self.other, tuple(own))
        return turn(stored), None if valid is None else turn(valid)


def open_pairs(
    paths: tuple[str, str], series: int | None, axes: str | None, nodata: float | None
) -> list[Pair]:
    references, others = _open_both(paths, series, nodata)
    if len(references) != len(others):
        raise InputError(
            f"{paths[0]} holds {len(references)} image(s), and {paths[1]} holds {len(others)}. "
            "Pick one with --series."
        )
    by_name = {image.name: image for image in others}
    if sorted(by_name) == sorted(image.name for image in references):
        others = tuple(by_name[image.name] for image in references)
    pairs = []
    for reference, other in zip(references, others, strict=True):
        if axes is not None:
            other = with_axes(other, axes) if other.shape == reference.shape else other
            reference = with_axes(reference, axes)
        pairs.append(_pair(reference, other))
    return pairs


def _open_both(paths: tuple[str, str], series: int | None, nodata: float | None) -> list[tuple[Image, ...]]:
    """`series` picks from whichever holds several, so that one series can be held against its own output."""
    opened, refusals = [], []
    for path in paths:
        try:
            opened.append(open_source(path, series=series, nodata=nodata).images)
        except InputError as refusal:
            refusals.append(refusal)
            if not series or len(refusals) == 2:
                raise
            opened.append(open_source(path, nodata=nodata).images)
            if len(opened[-1]) > 1:
                raise
    return opened


def _pair(reference: Image, other: Image) -> Pair:
    if (partners := _partners(reference, other)) is not None:
        return Pair(reference, other, partners)
    if reference.shape == other.shape:  # A bare array names no axes, so its letters are only a guess.
        return Pair(reference, other, {axis: axis for axis in range(len(other.shape))})
    if mixes_channels(reference) != mixes_channels(other):  # OME-Zarr holds C and S as one axis.
        flattened = arranged(reference), arranged(other)
        if (partners := _partners(*flattened)) is not None:
            return Pair(*flattened, partners)
    raise InputError(
        f"The images differ in shape: {reference.shape} ({reference.axes}) against {other.shape} "
        f"({other.axes}). Compare images of one size or, if the reference's axes are misread, give --axes."
    )


def _partners(reference: Image, other: Image) -> dict[int, int] | None:
    """Axes of one letter match, and those that are left match in order. None if their lengths do not."""
    ours, theirs = _letters(reference), _letters(other)
    left = [
        [axis for letter, axis in a.items() if letter not in b] for a, b in ((ours, theirs), (theirs, ours))
    ]
    partners = {ours[letter]: theirs[letter] for letter in ours if letter in theirs} | dict(
        zip(*left, strict=False)
    )
    fits = all(reference.shape[axis] == other.shape[partner] for axis, partner in partners.items())
    return partners if fits and len(ours) == len(theirs) else None


def _letters(image: Image) -> dict[str, int]:
    """The position of Y, X and every axis longer than 1. S counts as C, unless there are both."""
    letters = {a: axis for axis, a in enumerate(image.axes) if image.shape[axis] > 1 or a in "YX"}
    return letters if "C" in letters else {a.replace("S", "C"): axis for a, axis in letters.items()}
