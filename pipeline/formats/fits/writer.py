"""A FITS file, with an HDU for each image. A FITS input lends it its headers and its other HDUs."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from pipeline.formats import flat
from pipeline.formats.fits.pixels import BITPIX, other_sign, with_other_sign
from pipeline.formats.fits.reader import read_hdus, science
from pipeline.formats.signatures import unpacked
from pipeline.formats.target import Target
from pipeline.formats.tiff.units import LENGTHS, TIMES
from pipeline.image import Image, Source
from pipeline.image.metadata import FITS
from pipeline.image.planes import stored_nodata
from pipeline.storage import Place

_KEY = "TILEDENO"
_BLOCK = 2880
_STALE = ("BLANK", "ZBLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", _KEY)
_SIGNS = LENGTHS | TIMES | {"angstrom": "Angstrom", "arcsecond": "arcsec"}


def check_fits(source: Source, target: Target) -> list[str]:
    is_kept = all(flat.kept(image, FITS) for image in source.images)
    warnings = flat.losses(
        source, target, "FITS", ["scale", "the nodata value", *["the FITS header"] * is_kept]
    )
    if any((target.dtype or image.dtype) == np.float16 for image in source.images):
        warnings.append("FITS has no float16, so the pixels are written as float32.")
    if own := flat.own_file(source, "fits"):
        chosen = [flat.kept(image, FITS)["hdu"] for image in source.images]
        with read_hdus(unpacked(own)) as hdus:
            others = [number for number in science(hdus) if number not in chosen]
        warnings += [f"HDU {number} was not chosen, so it is copied, not denoised." for number in others]
    return warnings


def write_fits(
    source: Source, staged: Sequence[Place], target: Target, destination: Place, report: Mapping[str, Any]
) -> None:
    images = list(map(flat.denoised, source.images, staged))
    parts: list[Any] = list(images)
    if own := flat.own_file(source, "fits"):
        with read_hdus(own := unpacked(own)) as hdus:
            parts = [hdu.fileinfo() for hdu in hdus]
        for image in images:
            parts[flat.kept(image, FITS)["hdu"]] = image
    with flat.new_file(destination) as file:
        for part in parts:
            if isinstance(part, Image):
                _write_image(file, part, report if part is images[0] else None)
            elif own:
                end = part["datLoc"] + part["datSpan"]
                for start in range(part["hdrLoc"], end, 2**22):
                    file.write(own.read(start, min(start + 2**22, end)))
            file.write(bytes(-file.tell() % _BLOCK))


def fits_report(path: Place) -> Any:
    with read_hdus(unpacked(path)) as hdus:
        return json.loads(next((hdu.header[_KEY] for hdu in hdus if _KEY in hdu.header), ""))


def _write_image(file: IO[bytes], image: Image, report: Mapping[str, Any] | None) -> None:
    dtype = np.dtype("f4") if image.dtype == np.float16 else image.dtype
    bitpix = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    stored, line = np.dtype(BITPIX[bitpix]), flat.value_line(image)
    shift = 0 if stored.kind == dtype.kind else other_sign(stored)[1]
    if kept := flat.kept(image, FITS):
        axes, shape = image.axes, flat.kept_shape(image, kept)
        rest = fits.Header([fits.Card.fromstring(card) for card in kept["cards"]])
        rest.strip()
    else:
        axes = flat.planes_last(image)
        shape, rest = [image.shape[image.axes.index(letter)] for letter in axes], _described(image, axes)
    header = fits.Header([("XTENSION", "IMAGE") if file.tell() else ("SIMPLE", True), ("BITPIX", bitpix)])
    header["NAXIS"] = len(shape)
    header.update({f"NAXIS{number}": length for number, length in enumerate(reversed(shape), 1)})
    header.update({"PCOUNT": 0, "GCOUNT": 1} if file.tell() else {"EXTEND": True})
    if line.scale or line.offset:
        header.update(BSCALE=line.scale or 1, BZERO=(line.offset or 0) + shift * (line.scale or 1))
    elif shift:
        header.update(BSCALE=1, BZERO=shift)
    nodata = stored_nodata(image.nodata, image.dtype)
    if nodata is not None and dtype.kind != "f":
        header["BLANK"] = int(nodata) - shift
    header.extend([card for card in rest.cards if card.keyword not in _STALE], strip=False, end=True)
    if report is not None:
        header.set("LONGSTRN", "OGIP 1.0")
        header[_KEY] = flat.summary(report, 2**12)
    file.write(header.tostring().encode("ascii", "replace"))
    flat.write_pixels(file, image, axes, stored, with_other_sign if shift else partial(_with_nan, nodata))


def _with_nan(nodata: Any, pixels: NDArray[Any]) -> NDArray[Any]:
    """Among floats, FITS knows no other mark for a missing pixel."""
    return (
        pixels if nodata is None or pixels.dtype.kind != "f" else np.where(pixels == nodata, math.nan, pixels)
    )


def _described(image: Image, axes: str) -> Any:
    """A linear WCS, for an image that brings none."""
    header = fits.Header()
    for key, text in (("EXTNAME", image.name), ("BUNIT", flat.value_line(image).unit)):
        if text and text.isascii() and text.isprintable():
            header[key] = text[:68]
    for number, letter in enumerate(reversed(axes), 1):
        if (axis := image.metadata.axes.get(letter)) and axis.spacing and axis.unit in _SIGNS:
            cards = {"CTYPE": "LINEAR", "CUNIT": _SIGNS[axis.unit].replace("µ", "u"), "CDELT": axis.spacing}
            cards |= {"CRPIX": 1.0, "CRVAL": axis.origin or 0.0}
            header.update({f"{key}{number}": value for key, value in cards.items()})
    return header
