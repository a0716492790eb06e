"""The lower levels of an image, as means of its valid pixels, in flat memory.

Invalid pixels (NaN, inf, nodata, masked, alpha 0) never reach a mean. Where none is valid, the lower
pixel is invalid in the same way as the first of those that it covers.
"""

import math
import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.image import Box, Image, Pixels, boxes
from pipeline.image.planes import stored_nodata

# The most pixels of the upper level that are reduced at once.
_BLOCK_PIXELS = 2**20


def halvings(image: Image, smallest: int = 256) -> int:
    """How many lower levels it takes until a plane fits in a square of side `smallest`."""
    longest = max(image.shape[image.axes.index(letter)] for letter in "YX")
    return (math.ceil(longest / smallest) - 1).bit_length()


def pyramid(
    image: Image,
    store: Callable[[Image, str], Pixels],
    folder: str,
    smallest: int = 256,
    *,
    masks: str | None = None,
) -> list[Image]:
    """The lower levels of `image`, largest first, each half the last in Y and X, rounded up.

    Each is stored in `folder`, at `1`, `2`, …, so that the next is made from it; their masks likewise in
    `masks`, by default `folder/valid`. The levels' `metadata` is still that of the full image.
    """
    levels = []
    for number in range(1, halvings(image, smallest) + 1):
        image = halved(image)
        if image.valid is not None:
            mask = store(
                mask_image(image), posixpath.join(masks or posixpath.join(folder, "valid"), str(number))
            )
            image = replace(image, valid=StoredMask(mask))
        image = replace(image, pixels=store(image, posixpath.join(folder, str(number))))
        levels.append(image)
    return levels


def halved(image: Image) -> Image:
    """A lazy image of half the height and width, rounded up."""
    factors = [2 if letter in "YX" else 1 for letter in image.axes]
    return reduced(image, [math.ceil(n / f) for n, f in zip(image.shape, factors, strict=True)], factors)


def reduced(image: Image, shape: Sequence[int], factors: Sequence[float]) -> Image:
    """A lazy image of `shape`, whose pixel i covers those from i · factor up to (i + 1) · factor."""
    return replace(
        image,
        shape=tuple(shape),
        pixels=_Means(image, tuple(factors)),
        valid=None if image.valid is None else _AnyValid(image, tuple(factors)),
    )


def mask_image(image: Image) -> Image:
    """The image's mask as an image of 0 and 1, of length 1 along the axes that the mask does not vary on."""
    assert image.valid is not None
    corner = np.shape(image.valid[tuple(slice(0, min(2, n)) for n in image.shape)])
    corner = (1,) * (len(image.shape) - len(corner)) + corner
    shape = tuple(
        n if seen > 1 or letter in "YX" else 1
        for n, seen, letter in zip(image.shape, corner, image.axes, strict=True)
    )
    return Image(image.valid, shape, np.dtype(np.uint8), image.axes)


@dataclass(frozen=True)
class StoredMask:
    """An array that was written from `mask_image`, as a mask again."""

    array: Any

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        cuts = zip(box, self.array.shape, strict=True)
        return self.array[tuple(slice(0, 1) if n == 1 else cut for cut, n in cuts)] != 0


@dataclass(frozen=True)
class _Reduction:
    upper: Image
    factors: tuple[float, ...]

    def cover(self, box: Box) -> tuple[Box, list[NDArray[np.intp]]]:
        """The upper level's box under `box`, and where in it each lower pixel starts."""
        cuts, starts = [], []
        for cut, factor, length in zip(box, self.factors, self.upper.shape, strict=True):
            edges = (np.arange(cut.start, cut.stop + 1) * factor + 1e-6).astype(np.intp)
            first = np.minimum(edges[:-1], length - 1)
            cuts.append(slice(int(first[0]), int(min(max(edges[-1], first[-1] + 1), length))))
            starts.append(first - first[0])
        return tuple(cuts), starts

    def pieces(self, box: Box) -> list[tuple[Box, Box]]:
        """Parts of `box` with a bounded cover, each within the result and within the level."""
        shape = [cut.stop - cut.start for cut in box]
        step = list(shape)
        while math.prod(step) * math.prod(self.factors) > _BLOCK_PIXELS:
            longest = step.index(max(step))
            if step[longest] == 1:
                break
            step[longest] = math.ceil(step[longest] / 2)
        return [
            (part, tuple(slice(b.start + p.start, b.start + p.stop) for b, p in zip(box, part, strict=True)))
            for part in boxes(shape, step)
        ]


class _AnyValid(_Reduction):
    @cached_property
    def _mask(self) -> Image:
        return mask_image(self.upper)

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        mask = self._mask
        box = tuple(slice(0, 1) if n == 1 else cut for cut, n in zip(box, mask.shape, strict=True))
        result = np.empty([cut.stop - cut.start for cut in box], bool)
        for part, piece in self.pieces(box):
            cover, starts = self.cover(piece)
            valid = np.broadcast_to(mask.pixels[cover], [cut.stop - cut.start for cut in cover])
            result[part] = _sums(valid, starts) > 0
        return result


class _Means(_Reduction):
    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        result = np.empty([cut.stop - cut.start for cut in box], self.upper.dtype)
        for part, piece in self.pieces(box):
            result[part] = self._means(*self.cover(piece))
        return result

    def _means(self, cover: Box, starts: list[NDArray[np.intp]]) -> NDArray[Any]:
        pixels = np.asarray(self.upper.pixels[cover])
        corner = pixels[tuple(slice(None if factor == 1 else 1) for factor in self.factors)]
        # Blank areas fill much of a slide or a scene, and are their own mean, valid or not.
        if _repeats(pixels[..., :1, :], corner[..., :1, :]) and _repeats(pixels, corner):
            return corner
        nodata = stored_nodata(self.upper.nodata, pixels.dtype)
        valid = self._valid(pixels, cover, nodata)
        if valid.all():
            lengths = [np.diff(first, append=n) for first, n in zip(starts, pixels.shape, strict=True)]
            alike = [each[:1] if (each == each[0]).all() else each for each in lengths]
            counts = np.asarray(math.prod(np.ix_(*alike)))
            means = _sums(pixels, starts) / counts
        else:
            counts = _sums(valid, starts)
            means = _sums(np.where(valid, pixels, 0), starts) / np.maximum(counts, 1)
        result = _cast(means, pixels.dtype)
        if nodata is not None:
            # A mean of valid pixels must not read as nodata.
            hit = result == nodata
            result[hit] = _neighbour(nodata, means[hit] >= nodata)
        return result if counts.all() else np.where(counts > 0, result, pixels[np.ix_(*starts)])

    def _valid(self, pixels: NDArray[Any], cover: Box, nodata: Any) -> NDArray[np.bool_]:
        image = self.upper
        valid = np.isfinite(pixels)
        if nodata is not None:
            valid &= pixels != nodata
        if image.valid is not None:
            valid &= image.valid[cover]
        if image.alpha is not None:
            axis = image.axes.index("S" if "S" in image.axes else "C")
            opacity = image.pixels[(*cover[:axis], slice(image.alpha, image.alpha + 1), *cover[axis + 1 :])]
            is_alpha = np.arange(cover[axis].start, cover[axis].stop) == image.alpha
            valid &= (opacity != 0) | is_alpha.reshape(-1, *[1] * (pixels.ndim - axis - 1))
        return valid


def _repeats(pixels: NDArray[Any], corner: NDArray[Any]) -> bool:
    return np.array_equal(pixels, np.broadcast_to(corner, pixels.shape), equal_nan=pixels.dtype.kind == "f")


def _sums(values: NDArray[Any], starts: list[NDArray[np.intp]]) -> NDArray[np.float64]:
    """The sums of the runs that begin at `starts`, along every axis."""
    is_small = values.dtype.itemsize <= 2
    for axis, first in enumerate(starts):
        length, before = values.shape[axis], (slice(None),) * axis
        if length == 2 * len(first) and (np.diff(first) == 2).all():
            # The usual case, and several times faster than `reduceat`.
            even, odd = values[(*before, slice(0, None, 2))], values[(*before, slice(1, None, 2))]
            # Both types hold the sums of small integers exactly, and the narrow one takes half the time.
            values = np.add(even, odd, dtype=np.int32 if is_small and values.dtype.kind != "f" else float)
        elif length != len(first):
            values = np.add.reduceat(values, first, axis=axis, dtype=np.float64)
    return values.astype(np.float64, copy=False)


def _cast(means: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind == "f":
        return means.astype(dtype)
    # The largest 64-bit integers round up, out of their range, as floats.
    top = float(np.iinfo(dtype).max)
    return np.minimum(np.rint(means), np.nextafter(top, 0) if dtype.itemsize == 8 else top).astype(dtype)


def _neighbour(value: Any, above: NDArray[np.bool_]) -> NDArray[Any]:
    """The next value of the same type, above or below."""
    if value.dtype.kind == "f":
        return np.nextafter(value, np.where(above, np.inf, -np.inf).astype(value.dtype))
    return np.full(above.shape, value) + above - ~above
