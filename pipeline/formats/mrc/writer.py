"""An MRC2014 file. An MRC input lends it its whole header."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import machine_stamp_from_byte_order, mode_from_dtype
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.formats import flat
from pipeline.formats.mrc.reader import read_header
from pipeline.formats.signatures import unpacked
from pipeline.formats.target import Target
from pipeline.image import Image, Source
from pipeline.storage import Place

_TYPES = {"int8": "i1", "uint8": "u2", "int16": "i2", "uint16": "u2", "float16": "f2"}
"""Programs disagree on the sign of bytes, so unsigned ones are widened. All else is float32."""
_EXTENSIONS = (b"CCP4", b"MRCO", b"SERI", b"AGAR", b"FEI1", b"FEI2", b"HDF5")
_MARK, _LABEL, _LABELS = b"tiledenoise ", 80, 10
_VOLUME, _STACK_OF_VOLUMES = 1, 401


def check_mrc(source: Source, target: Target) -> list[str]:
    image = flat.only_image(source, target)
    if len(_stack(image)) > 2:
        raise InputError(
            f"{target.path}: MRC stacks planes along two axes at most, and the image is {image.axes} "
            f"{image.shape}. Write .zarr or .tif."
        )
    warnings, dtype = flat.losses(source, target, "MRC", ()), target.dtype or image.dtype
    if (written := _type(dtype)) != dtype:
        warnings.append(f"MRC has no {dtype}, so the pixels are written as {written}.")
    return warnings


def write_mrc(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    image = flat.denoised(source.images[0], staged[0])
    if own := flat.own_file(source, "mrc"):
        (header, extended), axes = read_header(unpacked(own)), image.axes
    else:
        header, extended, axes = _new_header(image), b"", flat.planes_last(image)
    dtype, statistics = _type(image.dtype).newbyteorder(header.mode.dtype.byteorder), _Statistics()
    header.map, header.nversion, header.mode = b"MAP ", 20141, mode_from_dtype(dtype)
    header.machst = machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    if sorted(int(header[name]) for name in ("mapc", "mapr", "maps")) != [1, 2, 3]:
        header.mapc, header.mapr, header.maps = 1, 2, 3
    if extended and header.exttyp not in _EXTENSIONS:
        header.exttyp = b"MRCO"
    _label(header, report)
    with flat.new_file(destination) as file:
        file.write(bytes(header.nbytes) + extended)
        flat.write_pixels(file, image, axes, dtype, statistics.count)
        header.dmin, header.dmax, header.dmean, header.rms = statistics.results()
        file.seek(0)
        file.write(header.tobytes())


def mrc_report(path: Place) -> Any:
    labels = read_header(path)[0].label.tobytes().partition(_MARK)[2]
    return json.JSONDecoder().raw_decode(labels.decode("latin-1"))[0]


def _type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(_TYPES.get(dtype.name, "f4"))


def _stack(image: Image) -> dict[str, int]:
    sizes = zip(image.axes, image.shape, strict=True)
    return {letter: size for letter, size in sizes if size > 1 and letter not in "YX"}


def _new_header(image: Image) -> Any:
    header: Any = np.zeros((), HEADER_DTYPE).view(np.recarray)
    stack = _stack(image)
    depth, sections = [("Z", 1), *stack.items()][-1]
    is_volume = len(stack) > 1 or (sections > 1 and depth not in "TCS")
    header.ispg = (_STACK_OF_VOLUMES if len(stack) > 1 else _VOLUME) * is_volume
    header.nx = header.mx = image.shape[image.axes.index("X")]
    header.ny = header.my = image.shape[image.axes.index("Y")]
    header.nz, header.mz = math.prod(stack.values()), sections if is_volume else 1
    for name, letter in zip("xyz", ("X", "Y", depth), strict=True):
        spacing, origin = flat.in_unit(image.metadata.axes.get(letter), "angstrom")
        header.cella[name], header.origin[name] = spacing * header[f"m{name}"], origin
    header.cellb = (90, 90, 90)
    return header


def _label(header: Any, report: Mapping[str, Any]) -> None:
    """The summary follows as many of the input's labels as leave room for it."""
    text = _MARK + flat.summary(report, _LABEL * _LABELS // 2 - len(_MARK)).encode()
    ours = [text[at : at + _LABEL] for at in range(0, len(text), _LABEL)]
    labels = [bytes(label) for label in header.label[: max(int(header.nlabl), 0)] if label.strip()]
    earlier = next((at for at, label in enumerate(labels) if label.startswith(_MARK)), _LABELS)
    labels = labels[: min(earlier, _LABELS - len(ours))] + ours
    header.label, header.nlabl = labels + [b""] * (_LABELS - len(labels)), len(labels)


class _Statistics:
    """Viewers set their contrast and their contour level by them."""

    def __init__(self) -> None:
        self._count, self._mean, self._squares = 0, 0.0, 0.0
        self._low, self._high = math.inf, -math.inf

    def count(self, pixels: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            mean, variance = float(pixels.mean(dtype="f8")), float(pixels.var(dtype="f8"))
        total, shift = self._count + pixels.size, mean - self._mean
        self._squares += pixels.size * (variance + shift * shift * self._count / total)
        self._count, self._mean = total, self._mean + shift * pixels.size / total
        self._low, self._high = min(self._low, float(pixels.min())), max(self._high, float(pixels.max()))
        return pixels

    def results(self) -> tuple[float, ...]:
        """The least, the most, the mean and the deviation. With NaNs, the standard's marks for unknown."""
        known = self._low, self._high, self._mean, math.sqrt(self._squares / self._count)
        return known if all(map(math.isfinite, known)) else (0, -1, -2, -1)
