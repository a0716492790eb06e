"""Which HDUs of a FITS file are images, and what their headers say."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits

from pipeline.formats.fits.pixels import BITPIX, OtherSign, Tiles, other_sign
from pipeline.formats.pieces import piece_bytes
from pipeline.formats.raw import READ_BYTES, raw_pixels
from pipeline.formats.series import calibrated, image_of, source_of, step
from pipeline.formats.signatures import unpacked
from pipeline.image import Image, Pixels, Source
from pipeline.image.metadata import FITS, Axis, Metadata
from pipeline.storage import Place
from pipeline.storage.local import local_file

_ANCILLARY = re.compile(
    r"(.*[_. ])?(DQ|QUAL(ITY)?|MASK|BPM|FLAGS?|SEG(MAP)?|CON|CTX|ERR(OR)?|UNCERT(AINTY)?|SIGMA|RMS|STAT"
    r"|I?VAR(IANCE)?(_.*)?|WHT|WEIGHTS?|WMAP|SAMP|TIME|AREA|WCSDVARR|D2IMARR)"
)
"""The names of extensions that say how good a science image is, or where it lies."""
_KINDS = {"C": "FREQ|ENER|WAV[EN]|AWAV|V(RAD|OPT|ELO)|FELO|ZOPT|LAMBDA", "T": "TIME|UTC|TAI|TT|MJD"}
_ARCSECONDS = {"deg": 3600, "degree": 3600, "arcmin": 60, "arcsec": 1, "mas": 1e-3}
_ON_THE_SKY = re.compile("RA--|DEC-|.LON|.LAT|..L[NT]-")
_BATCH_BYTES = 2**24


@contextmanager
def read_hdus(file: Place) -> Iterator[Any]:
    """Only their headers. astropy passes over a last HDU that is cut short."""
    with file.open() as opened, fits.open(opened, do_not_scale_image_data=True, lazy_load_hdus=False) as hdus:
        if not all(hasattr(hdu, "fileinfo") for hdu in hdus):
            raise ValueError("an HDU does not follow the standard")
        last = hdus[-1].fileinfo()
        end, size = last["datLoc"] + last["datSpan"], opened.seek(0, 2)
        # Some programs leave out the padding of the last block.
        if size <= end - 2880 or (size > end and b"XTENSION".startswith(file.read(end, end + 8))):
            raise EOFError("it ends within an HDU")
        yield hdus


def science(hdus: Any) -> list[int]:
    """The numbers of the HDUs to denoise."""
    kinds = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
    arrays = [n for n, hdu in enumerate(hdus) if type(hdu) in kinds and len(hdu.shape) > 1 and min(hdu.shape)]
    return [number for number in arrays if not _ANCILLARY.fullmatch(hdus[number].name.upper())] or arrays


def open_fits(path: Place, series: int | None = None) -> Source:
    with read_hdus(file := unpacked(path)) as hdus:
        numbers = science(hdus)
        images = [_image(file, number, hdus[number]) for number in numbers]
        others = [
            f"HDU {number} {hdu.name}".rstrip()
            for number, hdu in enumerate(hdus)
            if number not in numbers and hdu.fileinfo()["datSpan"]
        ]
    return source_of(path, images, series, omitted=others)


def _image(file: Place, number: int, hdu: Any) -> Image:
    header, shape = hdu.header, hdu.shape
    dtype, read_bytes, chunks = np.dtype(BITPIX[header["BITPIX"]]), READ_BYTES, None
    pixels: Pixels
    if isinstance(hdu, fits.CompImageHDU):
        chunks = tuple(map(int, hdu.tile_shape))
        batch = _batch(shape, chunks, dtype)
        pixels = Tiles(file, local_file(file), number, batch, dtype.newbyteorder("="))
        read_bytes = piece_bytes(file, batch, dtype)
    else:
        pixels = raw_pixels(file, hdu.fileinfo()["datLoc"], shape, dtype)
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    nodata = blank if isinstance(blank, int) and dtype.kind != "f" else None
    if dtype.kind != "f" and (scale, zero) == (1, other_sign(dtype)[1]):
        nodata = None if nodata is None else nodata + int(zero)
        pixels, dtype, zero = OtherSign(pixels), other_sign(dtype)[0], 0
    numbers = range(len(shape), 0, -1)
    kept = {"shape": list(shape), "hdu": number, "cards": [_mended(card) for card in header.cards]}
    image = image_of(
        pixels,
        shape,
        dtype,
        [_letter(header, axis) for axis in numbers],
        [_step(header, axis) for axis in numbers],
        Metadata(zarr={FITS: kept}),
        name=f"HDU {number} {hdu.name}".rstrip() if number else "",
        nodata=nodata,
        read_bytes=read_bytes,
        chunks=chunks,
    )
    return calibrated(image, scale, zero, str(header.get("BUNIT") or ""))


def _mended(card: Any) -> str:
    card.verify("silentfix+ignore")
    return card.image.rstrip()


def _batch(shape: tuple[int, ...], tile: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    batch = list(tile)
    for axis in reversed(range(len(shape))):
        room = _BATCH_BYTES // (math.prod(batch) * dtype.itemsize)
        batch[axis] *= max(1, min(room, -(-shape[axis] // tile[axis])))
    return tuple(batch)


def _letter(header: Any, axis: int) -> str | None:
    if axis <= 2:
        return "XY"[axis - 1]
    kind = str(header.get(f"CTYPE{axis}", "")).upper()
    named = (letter for letter, pattern in _KINDS.items() if re.match(pattern, kind))
    return next(named, "Z" if axis == 3 else None)


def _step(header: Any, axis: int) -> Axis:
    """The length of a pixel's side. The whole WCS stays in the header."""

    def number(key: str, default: float) -> float:
        return value if isinstance(value := header.get(key), int | float) else default

    rows = (1, 2) if axis <= 2 else (axis,)
    column = [number(f"CD{row}_{axis}", 0) for row in rows]
    if not any(column):
        column = [number(f"CDELT{row}", 0) * number(f"PC{row}_{axis}", row == axis) for row in rows]
    is_celestial = _ON_THE_SKY.match(str(header.get(f"CTYPE{axis}", "")))
    unit, spacing = str(header.get(f"CUNIT{axis}") or ("deg" if is_celestial else "")), math.hypot(*column)
    if unit.lower() in _ARCSECONDS:
        return step(spacing * _ARCSECONDS[unit.lower()], "arcsecond")
    return step(spacing, "angstrom" if unit == "Angstrom" else unit)
