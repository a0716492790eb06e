"""PNG and JPEG. Each is one compressed stream, so it is decoded whole, once, to a spool."""

import base64
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from PIL.Image import Exif
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from pipeline.errors import InputError
from pipeline.formats.gdal.meaning import Meaning, read_meaning, with_meaning
from pipeline.formats.gdal.sidecars import find_sidecars
from pipeline.formats.palette import bilevel, display_table
from pipeline.formats.portable import Portable
from pipeline.formats.signatures import format_of
from pipeline.formats.spool import Spool, check_segment
from pipeline.formats.tiff.pages import damaged
from pipeline.image import Box, Image, Source
from pipeline.image.metadata import Metadata
from pipeline.image.overrides import choose_series
from pipeline.storage import Place

_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
"""By colour type."""
_ORIENTATION = 274


def open_picture(path: Place, series: int | None = None) -> Source:
    kind = format_of(path.read(0, 8)) or ""
    with _opened(path, kind) as (picture, head, size):
        frames, info = getattr(picture, "n_frames", 1), dict(picture.info)
        if frames > 1:
            raise InputError(f"{path} is an animation of {frames} frames. Convert it to a TIFF stack.")
        if picture.mode == "1":
            raise bilevel(path)
        tiff: dict[str, Any] = {}
        samples, dtype, greys = len(picture.getbands()), np.dtype("u1"), None
        if kind == "png":
            samples, dtype = _PNG_SAMPLES[head[25]], np.dtype("u2" if head[24] == 16 else "u1")
            # The decoder turns a transparent colour into an alpha channel.
            samples += "transparency" in info and samples % 2
            if picture.mode == "P":
                greys = _palette_values(path, picture, tiff)
        shape = (picture.height, picture.width, samples)
        check_segment(path, math.prod(shape) * dtype.itemsize)
        cmyk = picture.mode == "CMYK"
        picture.verify()
    exif = _exif(info.get("exif"))
    if cmyk:
        tiff["colour space"] = "CMYK"
    if info.get("icc_profile"):
        tiff["ICC profile"] = base64.b64encode(info["icc_profile"]).decode()
    if min(info.get("dpi", (0,))) > 0:
        tiff["resolution"] = {"x": float(info["dpi"][0]), "y": float(info["dpi"][1]), "unit": 2}
    arguments = (kind, shape, dtype, greys)
    image = Image(
        Portable(_PicturePixels(path, *arguments), _PicturePixels, path, *arguments),
        shape if samples > 1 else shape[:2],
        dtype,
        "YXS" if samples > 1 else "YX",
        colour=samples >= 3 and not cmyk,
        alpha=samples - 1 if samples in (2, 4) and not cmyk else None,
        # Pillow holds colour at four bytes a pixel, and copies it twice on the way to an array.
        read_bytes=size + math.prod(shape) * dtype.itemsize * (2 if kind == "png" and not greys else 4),
        metadata=Metadata(
            orientation=turn if (turn := exif.get(_ORIENTATION, 1)) in range(1, 9) else 1, tiff=tiff
        ),
    )
    omitted = ("the EXIF tags",) if set(exif) - {_ORIENTATION} else ()
    if kind == "jpeg" and _has_appended_mask(path, size):
        image = replace(image, valid=Portable(_AppendedMask(path, shape), _AppendedMask, path, shape))
    sidecars = find_sidecars(path)
    image = with_meaning(image, read_meaning(Meaning(), samples, dtype, sidecars), sidecars)
    return sidecars.added_to(Source(path, choose_series(path, [image], series), (path,), omitted=omitted))


@contextmanager
def _opened(path: Place, kind: str) -> Iterator[tuple[Any, bytes, int]]:
    """The picture, its first bytes and its size. Image.open would refuse large ones by a limit of its own."""
    with path.open() as file:
        head, size = file.read(32), file.seek(0, 2)
        file.seek(0)
        try:
            yield (PngImageFile if kind == "png" else JpegImageFile)(file), head, size
        except InputError:
            raise
        except (OSError, SyntaxError, ValueError, RuntimeError, EOFError, struct.error) as error:
            # Pillow reports bad data as a bare OSError; a failing store raises a subclass or sets errno.
            if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
                raise
            raise damaged(path, error) from error


def _exif(data: bytes | None) -> dict[int, Any]:
    exif = Exif()
    with suppress(SyntaxError, struct.error):
        exif.load(data or b"")
    return dict(exif)


def _palette_values(path: Place, picture: Any, tiff: dict[str, Any]) -> bytes:
    """The intensity for each index. Optimisers store grey pictures with a palette, in any order."""
    palette = np.frombuffer(picture.palette.palette, np.uint8).reshape(-1, 3)
    if (palette == palette[:, :1]).all() and len(np.unique(palette)) > 2:
        return palette[:, 0].tobytes().ljust(256, b"\0")
    tiff["display table"] = display_table(path, palette)
    return bytes(range(256))


class _PicturePixels:
    def __init__(
        self, path: Place, kind: str, shape: tuple[int, int, int], dtype: np.dtype[Any], greys: bytes | None
    ) -> None:
        self._path, self._kind, self._shape, self._greys = path, kind, shape, greys
        self._spool = Spool(shape, dtype, 0)

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        window = self._spool.read(0, self._decode, (*box, slice(0, 1))[:3])
        return window.reshape([span.stop - span.start for span in box])

    def _decode(self) -> NDArray[Any]:
        with _opened(self._path, self._kind) as (picture, _, _):
            if self._kind == "png" and not self._greys:
                # Pillow would cut 16-bit colour to 8 bits.
                return imagecodecs.png_decode(self._path.read()).reshape(self._shape)
            pixels = np.array(picture)
            if self._greys:
                pixels = np.frombuffer(self._greys, np.uint8)[pixels]
                if self._shape[2] == 2:
                    pixels = np.dstack([pixels, picture.convert("RGBA").getchannel("A")])
            return pixels.reshape(self._shape)


def _has_appended_mask(path: Place, size: int) -> bool:
    """GDAL ends such a JPEG with the length of the picture proper."""
    end = int.from_bytes(path.read(-4), "little")
    return 2 < end < size - 4 and path.read(end - 2, end) == b"\xff\xd9"


class _AppendedMask:
    def __init__(self, path: Place, shape: tuple[int, int, int]) -> None:
        self._path, self._spool = path, Spool((*shape[:2], 1), np.dtype(bool), 0)

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        window = self._spool.read(0, self._decode, (*box[:2], slice(0, 1)))
        return window if len(box) == 3 else window[..., 0]

    def _decode(self) -> NDArray[Any]:
        from pipeline.formats.gdal.excerpt import in_memory

        with in_memory({".jpg": self._path.read()}, "JPEG") as dataset:
            return dataset.read_masks(1)[..., None] > 0
