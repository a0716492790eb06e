"""What the panel does with a layer's pixels, away from the window's thread."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import psutil
from numpy.typing import NDArray

import pipeline

Box = tuple[slice, ...]
Listener = Callable[[float], object]
"""Is told the share done, and stops the work by raising."""

_BLOCK_SIDE, _BLOCK_DEPTH = 512, 16
"""Progress is told, and work stopped, between blocks. Smaller ones would be mostly halo."""

_CONTEXT_PIXELS, _CONTEXT_PLANES = 64, 4


@dataclass(frozen=True, eq=False)
class Subject:
    data: Any
    """A layer's pixels at full resolution: anything that is sliced like a numpy array."""
    axes: str
    """In capitals."""

    @cached_property
    def noise(self) -> Any:
        return pipeline.estimate_noise(self._in_blocks(self.data), axes=self.axes)

    def trial(self, view: Box, settings: Mapping[str, Any], listener: Listener) -> NDArray[Any]:
        """Denoise `view` with the noise of the whole layer, and with the pixels around it as context."""
        noise = self.noise
        around = tuple(map(self._with_context, view, self.axes, self.data.shape))
        result = pipeline.denoise(self._in_blocks(self.data[around]), noise=noise, axes=self.axes, **settings)
        inner = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(view, around, strict=True))
        return _computed(result[tuple(inner)], listener)

    def denoised(self, settings: Mapping[str, Any], listener: Listener) -> NDArray[Any]:
        needed = math.prod(self.data.shape) * np.dtype(settings.get("dtype") or self.data.dtype).itemsize
        if needed > (free := psutil.virtual_memory().available):
            raise pipeline.InputError(
                f"The result needs {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
                "Denoise the file instead."
            )
        return _computed(pipeline.denoise(self._in_blocks(self.data), axes=self.axes, **settings), listener)

    @property
    def _stack_axis(self) -> str | None:
        """The one along which neighbouring planes are most likely to help."""
        stacked = [letter for letter in self.axes if letter not in "YXCS"]
        return "Z" if "Z" in stacked else stacked[-1] if stacked else None

    def _with_context(self, span: slice, letter: str, length: int) -> slice:
        if letter in "CS":
            return slice(0, length)
        rim = _CONTEXT_PIXELS if letter in "YX" else _CONTEXT_PLANES * (letter == self._stack_axis)
        # An even start keeps each site of a Bayer mosaic its colour.
        start = max(span.start - rim, 0)
        return slice(start - start % 2 * (letter in "YX"), min(span.stop + rim, length))

    def _in_blocks(self, data: Any) -> da.Array:
        if len(self.axes) != len(data.shape):
            raise pipeline.InputError(f"Give one letter for each axis of {data.shape}, such as ZYX.")
        sides = {"Y": _BLOCK_SIDE, "X": _BLOCK_SIDE, "S": -1, self._stack_axis: _BLOCK_DEPTH}
        chunks = tuple(sides.get(letter, 1) for letter in self.axes)
        if isinstance(data, da.Array):
            return data.rechunk(chunks)
        return da.from_array(_Uncopied(data), chunks, name=False, asarray=False, fancy=False)


class _Uncopied:
    """`from_array` copies whatever can be copied, even a file that is mapped into memory."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape, self.dtype, self.ndim = data, data.shape, data.dtype, len(data.shape)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return np.asanyarray(self._data[box])


class _Counted:
    """An array that tells how much of it is filled."""

    def __init__(self, like: da.Array, listener: Listener) -> None:
        self.pixels, self._listener, self._done = np.empty(like.shape, like.dtype), listener, 0

    def __setitem__(self, box: Box, block: NDArray[Any]) -> None:
        self.pixels[box] = block
        self._done += block.size
        self._listener(self._done / self.pixels.size)


def _computed(lazy: da.Array, listener: Listener) -> NDArray[Any]:
    listener(0)
    target: Any = _Counted(lazy, listener)
    lock: Any = threading.Lock()
    da.store(lazy, target, lock=lock, scheduler="threads")
    return target.pixels
