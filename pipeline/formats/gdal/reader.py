"""JPEG 2000, ENVI and VRT: the formats that GDAL opens itself."""

import io
import os
import struct
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import MemoryFile
from tifffile import TiffFile

from pipeline.errors import IncompleteSetError
from pipeline.formats.gdal.dataset import CACHE_BYTES, ROOT, Bands, Blocks, opened
from pipeline.formats.gdal.meaning import Meaning, read_meaning, stated_meaning, with_meaning
from pipeline.formats.gdal.sidecars import Sidecars
from pipeline.formats.library import not_intensities
from pipeline.formats.palette import bilevel, display_table
from pipeline.formats.pieces import Decoder, Viewed, piece_bytes
from pipeline.formats.raw import raw_pixels
from pipeline.formats.series import image_of, source_of
from pipeline.formats.signatures import format_of
from pipeline.image import Pixels, Source
from pipeline.image.metadata import Metadata, fewer_bits
from pipeline.storage import Place

_ENVI_ENDINGS = ("", ".img", ".dat", ".raw", ".bil", ".bsq", ".bip", ".bin", ".envi", ".cube", ".hyspex")
_INTERLEAVES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_OF_BANDS = ("wavelength", "wavelength_units", "fwhm", "bbl")
_CODESTREAM = b"\xff\x4f\xff\x51"


def open_jpeg2000(path: Place, series: int | None = None) -> Source:
    return _open(path, path, "JP2OpenJPEG", series)


def open_vrt(path: Place, series: int | None = None) -> Source:
    return _open(path, path, "VRT", series)


def open_envi(path: Place, series: int | None = None) -> Source:
    """By its pixels' file, or by its header."""
    if format_of(path.read(0, 16)) != "envi":
        return _open(path, path, "ENVI", series)
    stem = os.path.splitext(path.name)[0]
    found = path.parent.holding(path.parent.spellings(stem + ending for ending in _ENVI_ENDINGS))
    if not found:
        raise IncompleteSetError(
            f"{path} is an ENVI header, and its pixels are not beside it. Give their file."
        )
    return _open(path, path.parent / found[0], "ENVI", series)


def _open(path: Place, file: Place, driver: str, series: int | None) -> Source:
    with opened(file, driver) as dataset:
        files = [file, *_files(file, dataset)]
        if any("complex" in name for name in dataset.dtypes) or dataset.tags(ns="ENVI").get("classes"):
            raise not_intensities(path, "complex numbers or classes")
        dtype, shape = np.result_type(*dataset.dtypes), (dataset.count, *dataset.shape)
        metadata, meaning = _metadata(path, dataset, dtype), _meaning(dataset, dtype)
        pixels, fields = _pixels(file, dataset, shape, dtype)
        flags = dataset.mask_flag_enums[0]
        valid = Bands(file, driver, np.dtype(bool)) if flags == [MaskFlags.per_dataset] else None
        is_colour = dataset.colorinterp[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    letter = "S" if is_colour and shape[0] <= 4 else "C"
    image = image_of(pixels, shape, dtype, f"{letter}YX", (), metadata, valid=valid, **fields)
    if shape[0] == 1:
        view = (1, 2), (0, 0, 0)
        pixels, mask = Viewed(pixels, *view), valid and Viewed(valid, *view)
        image = replace(image, pixels=pixels, valid=mask, shape=shape[1:], axes="YX", chunks=None)
    return source_of(path, [with_meaning(image, meaning, Sidecars())], series, files=files)


def _files(file: Place, dataset: Any) -> list[Place]:
    """Its header, its sidecars, and a VRT's sources. GDAL misses one of those only when it reads it."""
    files = []
    for name in dataset.files[1:]:
        if not file.is_local:
            other = file.parent / name.partition(ROOT)[2] if ROOT in name else None
        else:
            other = file.parent / name if os.path.isabs(name) and not name.startswith("/vsi") else None
        if other and not other.exists():
            raise IncompleteSetError(f"{file} takes pixels from {other}, which is missing. Put it there.")
        if other and other.name.lower().endswith(".vrt") and other.name != file.name:
            with opened(other, "VRT") as inner:
                files += _files(other, inner)
        files += filter(None, [other])
    return files


def _pixels(file: Place, dataset: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Pixels, Any]:
    """With the Image's fields that say how they are read."""
    bands, header = Bands(file, dataset.driver, dtype), dataset.tags(ns="ENVI")
    if dataset.driver == "JP2OpenJPEG":
        block = dataset.block_shapes[0]
        decoder = Decoder(file, (block[0], block[1], shape[0]), dtype)
        # OpenJPEG decodes to 32 bits.
        read_bytes = decoder.read_bytes * 4 // dtype.itemsize + CACHE_BYTES
        read_bytes += piece_bytes(file, [_stored_tile_bytes(file)], np.dtype("u1"))
        return Blocks(bands, shape, block, decoder), {"chunks": (shape[0], *block), "read_bytes": read_bytes}
    if dataset.driver != "ENVI" or {"file_compression", "major_frame_offsets"} & set(header):
        return bands, {"read_bytes": CACHE_BYTES}
    # GDAL would read whole lines, and pad a short file with zeros.
    order, sizes = (
        _INTERLEAVES[header.get("interleave", "bsq").lower()[:3]],
        dict(zip("CYX", shape, strict=True)),
    )
    stored = dtype.newbyteorder(">" if header.get("byte_order", "0").strip() == "1" else "<")
    raw = raw_pixels(file, int(header.get("header_offset", 0)), [sizes[axis] for axis in order], stored)
    chunks = (shape[0], 1, 1) if order == "YXC" else None
    return replace(raw, strides=tuple(raw.strides[order.index(axis)] for axis in "CYX")), {"chunks": chunks}


def _stored_tile_bytes(file: Place) -> int:
    """OpenJPEG holds a whole tile as it is stored. GDAL hides a large one, often the image, behind blocks."""
    size, header = file.await_details().size, file.read(0, 2**20).partition(_CODESTREAM)[2]
    if len(header) < 28:
        return size
    width, height, tile_width, tile_height = struct.unpack_from(">4x2I8x2I", header)
    return size * min(tile_width, width) * min(tile_height, height) // (width * height)


def _metadata(path: Place, dataset: Any, dtype: np.dtype[Any]) -> Metadata:
    bits = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS")
    if bits == "1":
        raise bilevel(path)
    tiff = {}
    if dataset.colorinterp[0] == ColorInterp.palette:
        tiff["display table"] = display_table(path, np.array(list(dataset.colormap(1).values()))[:, :3])
    header = dataset.tags(ns="ENVI")
    of_bands = {key: header[key] for key in _OF_BANDS if key in header}
    return Metadata(tiff=tiff, zarr=of_bands, significant_bits=fewer_bits(bits, dtype))


def _meaning(dataset: Any, dtype: np.dtype[Any]) -> Meaning:
    """GDAL restates it as a GeoTIFF of one pixel, which is then read like any other."""
    (points, points_crs), is_placed = dataset.gcps, not dataset.transform.is_identity
    place = {"crs": dataset.crs or points_crs, "transform": dataset.transform if is_placed else None}
    place |= {"gcps": None if is_placed else points or None, "rpcs": dataset.rpcs}
    with MemoryFile() as memory:
        size = {"width": 1, "height": 1, "count": dataset.count, "dtype": dtype, "photometric": "minisblack"}
        with memory.open(driver="GTiff", nodata=dataset.nodata, **size, **place) as copy:
            for field in ("descriptions", "scales", "offsets", "units"):
                if any(value not in (None, "") for value in getattr(dataset, field)):
                    setattr(
                        copy, field, [each if each is not None else "" for each in getattr(dataset, field)]
                    )
        with TiffFile(io.BytesIO(memory.read())) as tiff:
            stated = stated_meaning(tiff.pages.first)
    return replace(
        read_meaning(stated, dataset.count, dtype, Sidecars()),
        roles=tuple(role.name for role in dataset.colorinterp),
        band_nodata=dataset.nodatavals if len(set(map(str, dataset.nodatavals))) > 1 else (),
    )
