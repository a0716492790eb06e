"""How an image's axes map to planes and channels, and which of its pixels are valid.

Planes are numbered in the image's own axis order. C and S are flattened to one channel index, C first.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image


def stack_axes(image: Image) -> list[int]:
    """The positions of the axes that stack planes."""
    return [position for position, axis in enumerate(image.axes) if axis not in "CSYX"]


def channel_axes(image: Image) -> list[int]:
    """The positions of C and S, where present. Colour and alpha lie along the last of them."""
    return [image.axes.index(axis) for axis in "CS" if axis in image.axes]


def plane_shape(image: Image) -> tuple[int, int]:
    return image.shape[image.axes.index("Y")], image.shape[image.axes.index("X")]


def is_thin(image: Image) -> bool:
    """A plane of so few rows or columns holds no whole patch."""
    return min(plane_shape(image)) < 8


def whole(image: Image) -> Box:
    return tuple(slice(0, length) for length in image.shape)


def megapixels(image: Image, box: Box) -> float:
    """A colour pixel counts once, and so does each pixel of any other channel."""
    lengths = [span.stop - span.start for span in box]
    if image.colour and box[samples := channel_axes(image)[-1]].start == 0:
        lengths[samples] -= 2 + (image.alpha is not None and image.alpha < lengths[samples])
    return math.prod(lengths) / 1e6


def channels_in(image: Image, box: Box) -> list[int | None]:
    """The index of each channel that the box holds, in the order of `to_planes`. Alpha has None."""
    axes = channel_axes(image)
    if not axes:
        return [0]
    outer = range(box[axes[0]].start, box[axes[0]].stop) if len(axes) == 2 else range(1)
    alpha, inner = image.alpha, range(box[axes[-1]].start, box[axes[-1]].stop)
    count = image.shape[axes[-1]] - (alpha is not None)
    return [
        None if sample == alpha else index * count + sample - (alpha is not None and sample > alpha)
        for index in outer
        for sample in inner
    ]


def channel_box(image: Image, plane: tuple[int, ...], channel: int, rows: slice, columns: slice) -> Box:
    """A window of one channel of one plane."""
    lengths = [image.shape[axis] for axis in channel_axes(image)]
    position = np.unravel_index(channels_in(image, whole(image)).index(channel), lengths or [1])
    indices: dict[int, Any] = dict(
        zip(stack_axes(image) + channel_axes(image), (*plane, *position), strict=False)
    )
    spans = {axis: slice(int(index), int(index) + 1) for axis, index in indices.items()}
    return tuple(
        {"Y": rows, "X": columns}.get(letter) or spans[axis] for axis, letter in enumerate(image.axes)
    )


def stored_channels(image: Image) -> int:
    """How many channels there are, alpha included."""
    return math.prod(image.shape[axis] for axis in channel_axes(image))


def channel_count(image: Image) -> int:
    """How many channels are denoised: all but alpha."""
    return sum(channel is not None for channel in channels_in(image, whole(image)))


def channel_groups(image: Image) -> list[tuple[int, ...]]:
    """The channels that are filtered together: red, green and blue as one group, and each other one alone."""
    count = channel_count(image)
    if not image.colour:
        return [(channel,) for channel in range(count)]
    samples = image.shape[channel_axes(image)[-1]] - (image.alpha is not None)
    groups: list[tuple[int, ...]] = []
    for red in range(0, count, samples):
        groups += [(red, red + 1, red + 2), *((channel,) for channel in range(red + 3, red + samples))]
    return groups


def to_planes(image: Image, pixels: NDArray[Any]) -> NDArray[Any]:
    """Rearrange a box's pixels as (planes, channels, y, x), alpha included. A view where strides allow."""
    turned = pixels.transpose(_plane_order(image))
    planes = math.prod(turned.shape[: len(stack_axes(image))])
    return turned.reshape(planes, -1, *turned.shape[-2:])


def from_planes(image: Image, planes: NDArray[Any], box: Box) -> NDArray[Any]:
    """Undo `to_planes`."""
    order = _plane_order(image)
    return planes.reshape([box[axis].stop - box[axis].start for axis in order]).transpose(np.argsort(order))


def read_stored(image: Image, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
    """The box as `to_planes` gives it, and where its pixels are valid, or None if they all are."""
    pixels = np.asarray(image.pixels[box])
    if not may_have_gaps(image):
        return to_planes(image, pixels), None
    valid = np.isfinite(pixels)
    if (marker := stored_nodata(image.nodata, image.dtype)) is not None:
        valid &= pixels != marker
    if image.valid is not None:
        valid &= np.asarray(image.valid[box], dtype=bool)
    if image.alpha is not None:
        valid &= _read_alpha(image, image.alpha, box, pixels) != 0
    return to_planes(image, pixels), None if valid.all() else to_planes(image, valid)


def read_opaque(image: Image, box: Box) -> NDArray[np.bool_]:
    """Where alpha is not 0, as `to_planes` gives the box."""
    assert image.alpha is not None
    pixels = np.asarray(image.pixels[box])
    return to_planes(image, np.broadcast_to(_read_alpha(image, image.alpha, box, pixels) != 0, pixels.shape))


def may_have_gaps(image: Image) -> bool:
    return image.dtype.kind == "f" or any(x is not None for x in (image.nodata, image.valid, image.alpha))


def to_floats(stored: NDArray[Any], valid: NDArray[np.bool_] | None) -> NDArray[np.floating[Any]]:
    """A copy in float32 where that is exact, else in float64, with NaN for every invalid pixel."""
    exact: Any = np.float32 if np.can_cast(stored.dtype, np.float32) else np.float64
    floats = stored.astype(exact, order="C")
    if valid is not None:
        np.copyto(floats, np.nan, where=~valid)
    return floats


def read_planes(image: Image, box: Box) -> NDArray[np.floating[Any]]:
    """The box as (planes, channels, y, x) floats, without alpha, and with NaN for every invalid pixel."""
    floats = to_floats(*read_stored(image, box))
    channels = channels_in(image, box)
    return floats[:, [channel is not None for channel in channels]] if None in channels else floats


def stored_nodata(nodata: float | None, dtype: np.dtype[Any]) -> Any:
    """The nodata value as a scalar of `dtype`, or None if no pixel of that type can have it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            marker = dtype.type(nodata)
        return None if np.isinf(marker) and math.isfinite(nodata) else marker
    limits = np.iinfo(dtype)
    if not math.isfinite(nodata) or nodata != int(nodata):
        return None
    # The largest 64-bit integers round up on their way through a float.
    if nodata == float(limits.max):
        return dtype.type(limits.max)
    return dtype.type(int(nodata)) if limits.min <= int(nodata) <= limits.max else None


def _plane_order(image: Image) -> list[int]:
    return [*stack_axes(image), *channel_axes(image), image.axes.index("Y"), image.axes.index("X")]


def _read_alpha(image: Image, alpha: int, box: Box, pixels: NDArray[Any]) -> NDArray[Any]:
    axis = channel_axes(image)[-1]
    if box[axis].start <= alpha < box[axis].stop:
        return pixels.take([alpha - box[axis].start], axis)
    return np.asarray(image.pixels[(*box[:axis], slice(alpha, alpha + 1), *box[axis + 1 :])])
