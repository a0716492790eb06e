"""What a file leaves unclear, or states by mere default, decided from the pixels and said aloud."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image
from pipeline.image.overrides import with_axes
from pipeline.image.planes import channel_axes, channel_count, stored_nodata

_MOST_BANDS = 512
_FEWEST_ROWS = 16
_LAGS = (1, 2, 4, 8)
_UNLIKE = 0.5
"""Y and X of a real scene are seldom further apart."""
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13]) % 1
"""Their multiples, modulo 1, spread boxes evenly."""

_KEPT_AS_ALPHA = (
    "The alpha channel looks like a noisy image, but is taken as opacity and passes through. "
    "To denoise it, call the samples C in --axes, and give any --sigma or noise model for it too."
)


def with_guesses(image: Image, *, channels: int | None = None, samples_are_stated: bool = False) -> Image:
    """`channels` is how many the user's noise is for. No guess goes against that."""
    if channels != channel_count(image):
        image = _with_bands_last(image)
    if image.alpha is not None and _alpha_is_an_image(image):
        is_final = samples_are_stated or channels == channel_count(image)
        is_final = is_final or ("S" in image.axes and _alpha_hides_content(image))
        image = _noted(image, _KEPT_AS_ALPHA) if is_final else _without_alpha(image)
    return _with_true_depth(image)


def _with_bands_last(image: Image) -> Image:
    """Y and X are the two axes along which the pixels change alike."""
    if image.axes_are_stated or len(image.shape) < 3 or not image.axes.endswith("YX"):
        return image
    *_, first, second, last = image.shape
    if min(first, second) < _FEWEST_ROWS or (last > _MOST_BANDS and first != second) or last == second:
        return image
    as_bands, as_planes, across = _unlikeness(image) if last > 1 else (0, np.inf, np.inf)
    # Few stacks have planes so narrow, or just as many planes as rows. Other shapes only raise a doubt.
    is_shaped_so = 2 * last < min(first, second) or first == second
    axes = image.axes[:-3].replace("C", "A") + "YXC"
    if is_shaped_so and min(across, as_planes) > max(_UNLIKE, 1.5 * as_bands):
        return _noted(
            with_axes(image, axes),
            f"No axes are stated, and the last of {image.shape} looks like bands, so they are taken as "
            f"{axes}. If it is X, say so with --axes {image.axes}.",
        )
    looks_like_planes = min(across, as_bands) > max(_UNLIKE, 2 * as_planes)
    plainly_bands = min(across, as_planes) > max(2 * _UNLIKE, 4 * as_bands)
    is_in_doubt = not looks_like_planes if is_shaped_so else plainly_bands
    if is_in_doubt:
        return _noted(
            image,
            f"The last axis is taken as X, so each plane is {last} pixels wide. "
            f"If it holds channels, say so with --axes {axes}.",
        )
    return image


def _unlikeness(image: Image) -> tuple[float, ...]:
    """Of the last three axes: between the first two, between the last two, and between the outer ones.

    It is the mean logarithm of the ratio in how much the pixels differ along them, at a few distances.
    """
    sides = dict.fromkeys(image.axes[-3:], 32)
    blocks = np.stack([_values(image, box) for box in _boxes(image, sides, 12)])
    blocks = blocks.reshape(-1, *blocks.shape[-3:])
    lags = [lag for lag in _LAGS if lag == 1 or 2 * lag <= blocks.shape[-1]]
    squares = np.zeros((3, len(lags)))
    with np.errstate(all="ignore"):
        for axis, column in np.ndindex(squares.shape):
            along = np.moveaxis(blocks, axis + 1, 0)
            steps = (along[lags[column] :] - along[: -lags[column]]) ** 2
            squares[axis, column] = np.nansum(steps) / max(np.isfinite(steps).sum(), 1)
        # Noise adds the same to all, and no more than the least of them.
        logs = np.log(squares - 0.9 * squares.min() + 1e-3 * squares.max())
        return tuple(float(abs(logs[a] - logs[b]).mean()) for a, b in ((0, 1), (1, 2), (0, 2)))


def _alpha_is_an_image(image: Image) -> bool:
    """GDAL and tifffile call any fourth band of 8 bits alpha. But opacity is full, none, or a smooth ramp."""
    if image.metadata.tiff.get("premultiplied alpha"):
        return False
    axis, alpha = channel_axes(image)[-1], image.alpha or 0
    boxes = ((*box[:axis], slice(alpha, alpha + 1), *box[axis + 1 :]) for box in _windows(image))
    rows = np.concatenate([np.moveaxis(_values(image, box), image.axes.index("X"), -1) for box in boxes])
    top = np.nanmax(rows, initial=0)
    seen = rows[..., 1:-1] > 0
    step = max(top / 1000, image.dtype.kind != "f")
    is_rough = (abs(np.diff(rows, 2)) > 1.5 * step) & seen & (rows[..., 1:-1] < top)
    return bool(is_rough.sum() > max(0.25 * seen.sum(), 16))


def _alpha_hides_content(image: Image) -> bool:
    """Whether it is 0 along whole rows of a window in which another band is not blank."""
    axis = image.axes.index("S")
    for box in _windows(image):
        box = (*box[:axis], slice(0, image.shape[axis]), *box[axis + 1 :])
        samples = np.moveaxis(_values(image, box), [axis, image.axes.index("X")], [0, -1])
        if ((samples[image.alpha] == 0).all(axis=-1) & (np.ptp(samples[0], axis=-1) > 0)).any():
            return True
    return False


def _without_alpha(image: Image) -> Image:
    stated = image.axes if "S" in image.axes else image.axes.replace("C", "S")
    return _noted(
        replace(image, alpha=None, metadata=replace(image.metadata, tagged_alpha=image.alpha)),
        f"Channel {image.alpha} would be alpha, but it looks like an image, so it is denoised as a band and "
        f"masks nothing. If it is opacity, say so with --axes {stated}.",
    )


def _with_true_depth(image: Image) -> Image:
    """Some cameras state their bits, and then shift them to the top of the word."""
    bits = image.metadata.significant_bits
    if bits is None or not any((_values(image, box) >= 2**bits).any() for box in _windows(image)):
        return image
    return _noted(
        replace(image, metadata=replace(image.metadata, significant_bits=None)),
        f"The file states {bits} significant bits, but has larger values, so the result is not held to them.",
    )


def _noted(image: Image, assumption: str) -> Image:
    return replace(image, assumptions=(*image.assumptions, assumption))


def _windows(image: Image) -> Iterator[Box]:
    return _boxes(image, {"Y": 64, "X": 64, "S": 4}, 24)


def _boxes(image: Image, sides: Mapping[str, int], count: int) -> Iterator[Box]:
    """Boxes of one shape, spread over the image. Along other axes they are one pixel thick."""
    shape = np.minimum([sides.get(axis, 1) for axis in image.axes], image.shape)
    shares = (0.5 + np.arange(count)[:, None] * np.resize(_STRIDES, len(shape))) % 1
    for corner in np.unique((shares * (image.shape - shape + 1)).astype(int), axis=0):
        yield tuple(slice(int(at), int(at + side)) for at, side in zip(corner, shape, strict=True))


def _values(image: Image, box: Box) -> NDArray[Any]:
    """As floats, with NaN for nodata and for what is not finite."""
    pixels = np.asarray(image.pixels[box])
    valid = np.isfinite(pixels) & (pixels != stored_nodata(image.nodata, image.dtype))
    return np.where(valid if image.valid is None else valid & image.valid[box], pixels.astype(float), np.nan)
