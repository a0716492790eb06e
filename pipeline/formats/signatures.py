"""Telling a file's format from its first bytes."""

from pathlib import Path

from pipeline.errors import InputError
from pipeline.storage import Place

_HEAD_BYTES = 2048

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")

_READ = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "zip": (b"PK\x03\x04",),
}

_BIO_FORMATS = "Convert it with Bio-Formats: bfconvert IN OUT.ome.tif"
_GDAL = "Convert it with GDAL: gdal_translate IN OUT.tif"
_VIPS = "Convert it with libvips: vips copy IN OUT.tif"
_FOREIGN = (
    (0, b"SIMPLE  =", "a FITS file", _GDAL),
    (128, b"DICM", "a DICOM file", _BIO_FORMATS),
    (0, b"ZISRAWFILE", "a Zeiss CZI file", _BIO_FORMATS),
    (0, b"\xda\xce\xbe\x0a", "a Nikon ND2 file", _BIO_FORMATS),
    (0, b"\x70\0\0\0", "a Leica LIF file", _BIO_FORMATS),
    (208, b"MAP ", "an MRC file", _BIO_FORMATS),
    (344, b"n+1\0", "a NIfTI file", _BIO_FORMATS),
    (
        0,
        b"\x89HDF\r\n",
        "an HDF5 or NetCDF file",
        "Convert it with xarray's to_zarr, or Imaris with bfconvert",
    ),
    (0, b"CDF", "a NetCDF file", "Convert it with xarray: open_dataset(IN).to_zarr(OUT)"),
    (0, b"\0\0\0\x0cjP  ", "a JPEG 2000 (or early Nikon ND2) file", f"{_GDAL}, or ND2 with bfconvert"),
    (0, b"GIF8", "a GIF file", _VIPS),
    (8, b"WEBP", "a WebP file", _VIPS),
    (0, b"BM", "a BMP file", _GDAL),
    (0, b"\x93NUMPY", "a NumPy file", "Load it and pass the array to pipeline.denoise"),
    (0, b"\x1f\x8b", "a gzip archive", "Unpack it first"),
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
    if head.startswith(b"DICM", 128):
        # The preamble of a DICOM slide may pose as TIFF, with only a part of what the slide holds.
        return None
    if head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<") and b"<OME" in head:
        return "ome"
    return next((name for name, starts in _READ.items() if head.startswith(starts)), None)


def refusal(path: Place, head: bytes) -> InputError:
    """Why a file of no format that is read here is refused."""
    if not head:
        return InputError(f"{path} is empty. Copy or export it again.")
    for offset, signature, kind, remedy in _FOREIGN:
        if head.startswith(signature, offset):
            return InputError(f"{path} is {kind}, which tiledenoise does not read. {remedy}")
    return InputError(f"{path} is not a TIFF, Zarr, PNG or JPEG image. Convert it to one of these.")
