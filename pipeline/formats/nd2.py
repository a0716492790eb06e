"""Nikon ND2. nd2 finds the loops and frames. Stage positions are series."""

import math
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nd2 import ND2File
from numpy.typing import NDArray

from pipeline.formats.pieces import Decoder, Stacked, Viewed, lengths
from pipeline.formats.raw import READ_BYTES, RawPixels, raw_pixels
from pipeline.formats.series import image_of, placed, source_of, split, step, within_five_axes
from pipeline.image import Box, Image, Pixels, Source
from pipeline.image.metadata import Axis, Channel, Metadata, fewer_bits
from pipeline.storage import Place

_IN_A_FRAME = "YXCS"


def open_nd2(path: Place, series: int | None = None) -> Source:
    with path.open() as file, ND2File(file) as nd2:
        try:
            channels, omitted = getattr(nd2.metadata, "channels", None) or [], []
        except (LookupError, NameError, ValueError):
            channels, omitted = [], ["the pixel size and channel names, which nd2 cannot read in this file"]
        images = split(_image(path, nd2, channels), "P", "position")
        points: Any = next(
            (loop.parameters.points for loop in nd2.experiment if loop.type == "XYPosLoop"), []
        )
    if len(points) == len(images):
        images = [
            placed(replace(image, name=at.name or image.name), X=at.stagePositionUm.x, Y=at.stagePositionUm.y)
            for image, at in zip(images, points, strict=True)
        ]
    return source_of(path, list(within_five_axes(images)), series, omitted=omitted)


def _image(path: Place, nd2: Any, channels: list[Any]) -> Image:
    attributes, dtype = nd2.attributes, nd2.dtype
    loops = {letter: size for letter, size in nd2.sizes.items() if letter not in _IN_A_FRAME}
    samples = 3 if nd2.components_per_channel == 3 else 1
    shape = (attributes.heightPx, attributes.widthPx, attributes.componentCount // samples, samples)
    frames, read_bytes = _frames(path, nd2, shape, math.prod(loops.values()))
    stacked = Stacked(frames, tuple(loops.values()), dtype)
    sizes = loops | dict(zip(_IN_A_FRAME, shape, strict=True))
    letters = [letter for letter in (*loops, *"CYXS") if sizes[letter] > 1 or letter in "YX"]
    view = tuple(map(list(sizes).index, letters)), (0,) * len(sizes)
    steps, valid = _steps(nd2, channels), stacked.valid
    bits = fewer_bits(attributes.bitsPerComponentSignificant, dtype)
    return image_of(
        Viewed(stacked, *view),
        [sizes[letter] for letter in letters],
        dtype,
        letters,
        [steps.get(letter, Axis()) for letter in letters],
        Metadata(
            channels=_described(channels) if (len(channels), 1) == shape[2:] else (), significant_bits=bits
        ),
        valid=valid and Viewed(valid, *view),
        read_bytes=read_bytes,
        chunks=tuple(sizes[letter] if letter in "CS" else 1 for letter in letters),
        assumptions=(f"{frames.count(None)} frames were never acquired, and stay zeros.",) * bool(valid),
    )


def _frames(path: Place, nd2: Any, shape: tuple[int, ...], count: int) -> tuple[list[Pixels | None], int]:
    """A slide is one frame of many gigabytes, and nd2 has no public way to read a part of one."""
    attributes, size = nd2.attributes, nd2.dtype.itemsize
    offsets = getattr(nd2._rdr, "_frame_offsets", None)
    if offsets is None or attributes.compressionType in ("lossless", "lossy"):
        decoder = Decoder(path, (shape[0], shape[1], shape[2] * shape[3]), nd2.dtype)
        shared = _File(path, shape, is_bgr=not nd2.is_legacy)
        there = range(count) if offsets is None else offsets
        return [_Frame(shared, decoder, n) if n in there else None for n in range(count)], decoder.read_bytes
    # Colour is stored as blue, green, red.
    strides, red = (attributes.widthBytes, shape[2] * shape[3] * size, shape[3] * size, -size), shape[3] - 1
    raw_pixels(path, max(offsets.values()) + red * size, shape, nd2.dtype, strides)
    return [
        RawPixels(path, offsets[n] + red * size, strides, nd2.dtype) if n in offsets else None
        for n in range(count)
    ], READ_BYTES


class _File:
    """Open from the first frame on, since its index takes long to read."""

    def __init__(self, path: Place, shape: tuple[int, ...], is_bgr: bool) -> None:
        self.path, self.shape, self.is_bgr = path, shape, is_bgr
        self._nd2: Any = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self.path, self.shape, self.is_bgr)

    def decode(self, number: int) -> NDArray[Any]:
        with self._lock:
            nd2, self._nd2 = self._nd2 or ND2File(self.path.open()), None
            frame = nd2.read_frame(number)
            self._nd2 = nd2
        height, width, channels, samples = self.shape
        if (nd2.attributes.channelCount or 1) > 1:
            frame = np.moveaxis(frame.reshape(nd2.attributes.channelCount, height, width, -1), 0, 2)
        frame = frame.reshape(self.shape)[..., :: -1 if self.is_bgr else 1]
        return frame.reshape(height, width, channels * samples)

    def __del__(self) -> None:
        if self._nd2 is not None:
            self._nd2.close()


@dataclass(frozen=True)
class _Frame:
    file: _File
    decoder: Decoder
    number: int

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        channels, samples = box[2], self.file.shape[3]
        window = (*box[:2], slice(channels.start * samples, channels.stop * samples))
        pixels = self.decoder.read(self.number, lambda: self.file.decode(self.number), window)
        return pixels.reshape(*lengths(box[:3]), samples)[..., box[3]]


def _steps(nd2: Any, channels: list[Any]) -> dict[str, Axis]:
    # nd2 gives 1 where the file has no calibration.
    sizes = nd2.voxel_size() if channels or nd2.is_legacy else (1, 1, 1)
    known = channels[0].volume.axesCalibrated if channels else [size != 1 for size in sizes]
    steps = {a: step(size * is_known, "um") for a, size, is_known in zip("XYZ", sizes, known, strict=True)}
    for loop in nd2.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs or phase.periodDiff.avg for phase in phases}
            steps["T"] = step(periods.pop() / 1000 if len(periods) == 1 else None, "s")
    return steps


def _described(channels: list[Any]) -> tuple[Channel, ...]:
    found = (each.channel for each in channels)
    return tuple(Channel(each.name or None, each.color.as_hex()[1:].upper()) for each in found)
