"""Telling a file's format from its first bytes or, where it has no mark, from its header or its name."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError
from pipeline.formats.suffixes import DICOM_SUFFIXES
from pipeline.storage import Place
from pipeline.storage.unpacked import Unpacked

_HEAD_BYTES = 2048

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")

_GZIP = b"\x1f\x8b\x08"
_XML = rb"[\xef\xbb\xbf \r\n]*(?=<).*"
_READ = {
    # The preamble of a DICOM slide may pose as TIFF, with only a part of what the slide holds.
    "dicom": rb".{128}DICM",
    "ome": _XML + b"<OME",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "zip": rb"PK\x03\x04",
    "czi": rb"ZISRAWFILE",
    "nd2": rb"\xda\xce\xbe\x0a",
    "lif": rb"\x70\0\0\0.{4}\x2a",
    "dm": rb"\0\0\0(\x03.{4}|\x04.{8})\0\0\0\x01",
    "fits": rb"SIMPLE  =",
    "hdf5": rb"(|.{512}|.{1024})\x89HDF\r\n\x1a\n",
    "netcdf": rb"CDF[\x01\x02\x05]",
    "jpeg2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "vrt": _XML + b"<VRTDataset",
    "bdv": _XML + b"<SpimData",
    "envi": rb"ENVI\s",
    "nifti": rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}(n[+i]1\0|.{4}\Z)|.{4}n[+i]2\0",
    "mrc": rb".{208}MAP[ \0]",
}
_IN_GZIP = ("fits", "mrc", "nifti")
_UNMARKED = {"mrc": (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), "dicom": DICOM_SUFFIXES}
"""Older programs leave out these formats' marks."""

_GDAL = "Convert it with GDAL: gdal_translate IN OUT.tif"
_VIPS = "Convert it with libvips: vips copy IN OUT.tif"
_FOREIGN = (
    (0, b"GIF8", "a GIF file", _VIPS),
    (8, b"WEBP", "a WebP file", _VIPS),
    (0, b"BM", "a BMP file", _GDAL),
    (0, b"\x0e\x03\x13\x01", "an HDF4 file", _GDAL),
    (0, b"\x93NUMPY", "a NumPy file", "Load it and pass the array to pipeline.denoise"),
    (0, _GZIP, "a gzip archive", "Unpack it first"),
    (0, b"version https://git-lfs", "a Git LFS pointer", "Fetch the image with: git lfs pull"),
)


def read_head(path: Place) -> bytes | None:
    """A file's first bytes, or None for a folder."""
    if not path.can_list:
        return _head_or_store(path)
    if path.is_folder():
        return None
    file = Path(path.text)
    if path.is_local and (
        file.is_fifo() or file.is_char_device() or file.is_block_device() or file.is_socket()
    ):
        raise InputError(
            f"{path} is a pipe or a device, and images are not read in order. Save it to a file."
        )
    return path.read(0, _HEAD_BYTES)


def _head_or_store(path: Place) -> bytes | None:
    """A web server has no folders. Asked for one, it refuses or sends a page."""
    try:
        head = path.read(0, _HEAD_BYTES)
    except (FileNotFoundError, PermissionError):
        if path.holding(ZARR_METADATA):
            return None
        raise
    return None if format_of(head) is None and path.holding(ZARR_METADATA) else head


def is_dicom(head: bytes) -> bool:
    return head.startswith(b"DICM", 128)


def format_of(head: bytes) -> str | None:
    """The format that is read here, if `head` starts one."""
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            inner = format_of(zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, _HEAD_BYTES))
            return inner if inner in _IN_GZIP else None
    return next((name for name, start in _READ.items() if re.match(start, head, re.DOTALL)), None)


def identify(path: Place, head: bytes) -> str | None:
    """As `format_of`, and also for bare pixels with a header beside them."""
    found, name = format_of(head), path.name.lower()
    if found == "jpeg2000" and name.endswith(".nd2"):
        return "nd2"  # As Nikon first wrote them.
    if found or not head or head.startswith(b"version https://git-lfs"):
        return found
    if (header := find_header(path)) and (stated := format_of(header.read(0, _HEAD_BYTES))) in (
        "envi",
        "nifti",
    ):
        return stated if stated == "envi" or name.endswith((".img", ".img.gz")) else None
    return next((kind for kind, suffixes in _UNMARKED.items() if name.endswith(suffixes)), None)


def find_header(path: Place) -> Place | None:
    # A signed URL opens one file alone.
    if not path.can_list and "?" in path.text:
        return None
    stems = (path.name, os.path.splitext(path.name.removesuffix(".gz"))[0])
    found = path.parent.holding(stem + ending for stem in stems for ending in (".hdr", ".HDR", ".hdr.gz"))
    return next((path.parent / name for name in found if name != path.name), None)


def unpacked(path: Place) -> Place:
    return Unpacked.of(path) if path.read(0, len(_GZIP)) == _GZIP else path


def refusal(path: Place, head: bytes) -> InputError:
    """Why a file of no format that is read here is refused."""
    if not head:
        return InputError(f"{path} is empty. Copy or export it again.")
    for offset, signature, kind, remedy in _FOREIGN:
        if head.startswith(signature, offset):
            return InputError(f"{path} is {kind}, which tiledenoise does not read. {remedy}")
    return InputError(
        f"{path} is damaged, or in no format that tiledenoise reads. Copy it again, or convert it to TIFF."
    )
