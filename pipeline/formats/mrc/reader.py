"""An MRC file's header as an image."""

from typing import Any

import numpy as np
from mrcfile.mrcinterpreter import MrcInterpreter
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from pipeline.errors import InputError
from pipeline.formats.library import not_intensities
from pipeline.formats.raw import raw_pixels
from pipeline.formats.series import image_of, source_of, step
from pipeline.formats.signatures import unpacked
from pipeline.image import Source
from pipeline.image.metadata import Axis
from pipeline.storage import Place

_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152
_NOT_READ = {16: "colour", 101: "4-bit"}


def read_header(file: Place) -> tuple[Any, bytes]:
    """The header, and the extended header. Instruments leave out the map ID or the machine stamp."""
    with file.open() as opened:
        mrc = MrcInterpreter(opened, permissive=True, header_only=True)
        if mrc.extended_header is None:
            raise EOFError("it ends within its extended header")
        return mrc.header.copy(), mrc.extended_header.tobytes()


def open_mrc(path: Place, series: int | None = None) -> Source:
    file = unpacked(path)
    header, extended = read_header(file)
    if kind := _NOT_READ.get(int(header.mode)):
        raise InputError(f"{path} is a {kind} MRC file, which mrcfile cannot read. Convert it with IMOD.")
    dtype, shape = data_dtype_from_header(header), data_shape_from_header(header)
    if dtype.kind == "c":
        raise not_intensities(path, "complex numbers")
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype("u1")
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    letters = ["XYZ"[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else list("ZYX")
    starts = (header.nzstart, header.nystart, header.nxstart)
    steps = [Axis(), *(_step(header, *each) for each in zip(letters, starts, strict=True))]
    pixels = raw_pixels(file, header.nbytes + len(extended), shape, dtype)
    image = image_of(pixels, shape, dtype, [None, *letters][-len(shape) :], steps[-len(shape) :])
    return source_of(path, [image], series, omitted=["the extended header"] * any(extended))


def _step(header: Any, letter: str, start: int) -> Axis:
    """EM programs place a map by its origin, and crystallographic ones by its first index."""
    name = letter.lower()
    spacing = float(header.cella[name]) / max(int(header[f"m{name}"]), 1)
    origin = float(header.origin[name]) if any(header.origin.item()) else spacing * int(start)
    return step(spacing, "angstrom", origin)


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard has signed ones. IMOD says in a flag which it wrote."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    return bool(stamp == _IMOD_STAMP and not flags & 1)
