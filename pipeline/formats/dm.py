"""Gatan DigitalMicrograph, DM3 and DM4. ncempy reads the tags."""

import importlib.util
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.formats.raw import packed_strides, raw_pixels
from pipeline.formats.series import calibrated, image_of, source_of, step
from pipeline.image import Image, Source
from pipeline.image.metadata import Axis
from pipeline.storage import Place

_TYPES = {1: "<i2", 2: "<f4", 6: "u1", 7: "<i4", 9: "i1", 10: "<u2", 11: "<u4", 12: "<f8"}
_COLOUR = (8, 23)
"""Blue, green, red and a spare byte."""


def _load_library() -> Any:
    """ncempy's io/dm.py is under the MIT licence. Importing the package would also run its GPL parts."""
    package = importlib.util.find_spec("ncempy")
    if package is None:
        raise ModuleNotFoundError(name="ncempy")
    spec = importlib.util.spec_from_file_location("ncempy_dm", Path(package.origin or "").parent / "io/dm.py")
    assert spec
    assert spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


_dm = _load_library()


class _Tags(_dm.fileDM):  # type: ignore[name-defined]
    def fromfile(self, file: IO[bytes], dtype: Any, count: int) -> NDArray[Any]:
        """Its own takes only a local file, and passes over the end of one."""
        size = np.dtype(dtype).itemsize * int(count)
        if len(data := file.read(size)) < size:
            raise EOFError("it ends within its tags")
        return np.frombuffer(data, dtype)


def open_dm(path: Place, series: int | None = None) -> Source:
    with path.open() as file:
        tags = _Tags(file).allTags
    thumbnails = {at + 1 for key, at in tags.items() if re.fullmatch(r"\.Thumbnails\.\d+\.ImageIndex", key)}
    images, omitted = [], []
    for key in tags:
        found = re.fullmatch(r"(\.ImageList\.(\d+)\.)ImageData\.DataType", key)
        if found and int(found[2]) not in thumbnails:
            own = {name.removeprefix(found[1]): tags[name] for name in tags if name.startswith(found[1])}
            if image := _image(path, own):
                images.append(image)
            else:
                omitted.append(f"item {found[2]}, which is a single spectrum, or complex or binary")
    return source_of(path, images, series, omitted=omitted)


def _image(path: Place, tags: dict[str, Any]) -> Image | None:
    shape = [int(size) for key, size in tags.items() if key.startswith("ImageData.Dimensions.")][::-1]
    kind, offset = int(tags["ImageData.DataType"]), int(tags["ImageData.Data.arrayOffset"])
    if len(shape) < 2 or (kind not in _TYPES and kind not in _COLOUR):
        return None
    lines = [_line(tags, f"Dimension.{axis}") for axis in range(len(shape), 0, -1)]
    steps = [step(scale, unit, origin) for scale, origin, unit in lines]
    letters = [*(_letter(tags, axis, len(shape)) for axis in steps[:-2]), "Y", "X"]
    if kind in _COLOUR:
        dtype, strides = np.dtype("u1"), (*packed_strides(shape, np.dtype("u4")), -1)
        shape, letters, offset = [*shape, 3], [*letters, "S"], offset + 2
    else:
        dtype, strides = np.dtype(_TYPES[kind]), ()
    pixels = raw_pixels(path, offset, shape, dtype, strides)
    image = image_of(pixels, shape, dtype, letters, steps, name=str(tags.get("Name") or ""))
    return calibrated(image, *_line(tags, "Brightness"))


def _line(tags: dict[str, Any], name: str) -> tuple[float, float, str]:
    """A scale, the value at 0, and their unit. The stored origin is the index at which the value is 0."""
    scale, origin, unit = (
        tags.get(f"ImageData.Calibrations.{name}.{x}") for x in ("Scale", "Origin", "Units")
    )
    return float(scale or 1), -float(origin or 0) * float(scale or 1), str(unit or "")


def _letter(tags: dict[str, Any], axis: Axis, count: int) -> str | None:
    """Of an axis before the plane. Four axes are a scan of diffraction patterns."""
    if count > 3:
        return None
    if (axis.unit or "").endswith("eV"):
        return "C"
    return "T" if tags.get("ImageTags.Meta Data.IsSequence") or axis.unit == "second" else "Z"
