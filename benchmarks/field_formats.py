"""One stack of pixels in each field's format. It serves the tests and `streaming.py`."""

import gzip
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
import rasterio.shutil
import tifffile
from astropy.io import fits

from benchmarks import library_files, vendor_files
from benchmarks.vendor_files import Array


def _czi(path: Path, pixels: Array) -> None:
    blocks = (({"Z": z}, plane) for z, plane in enumerate(pixels))
    vendor_files.write_czi(path, blocks, zstd="zstd" in path.name)


def _nifti(path: Path, pixels: Array) -> None:
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        nibabel.Nifti1Image(pixels.T, np.eye(4)).to_stream(file)


def _dicom(path: Path, pixels: Array) -> None:
    for z, plane in enumerate(pixels):
        library_files.save_dicom(path / f"{z}.dcm", library_files.dicom_slice(plane, z))


def _tiffs(path: Path, pixels: Array) -> None:
    path.mkdir()
    for z, plane in enumerate(pixels):
        tifffile.imwrite(path / f"z{z}.tif", plane)


def _raster(path: Path, pixels: Array) -> None:
    """As one long plane."""
    plane = pixels.reshape(1, -1, pixels.shape[-1])
    if path.suffix == ".jp2":
        return library_files.write_raster(path, plane, "JP2OpenJPEG", reversible=True, quality=100)
    library_files.write_raster(path.with_suffix(".tiles"), plane, "GTiff", tiled=True)
    rasterio.shutil.copy(path.with_suffix(".tiles"), path, "VRT")


def _blocks(pixels: Array) -> tuple[int, ...]:
    return tuple(map(min, pixels.shape, (4, 256, 256)))


FORMATS: dict[str, Callable[[Path, Array], object]] = {
    "czi": _czi,
    "zstd.czi": _czi,
    "nd2": lambda path, pixels: vendor_files.write_nd2(path, pixels[..., None], "Z", ["dye"]),
    "zipped.nd2": lambda path, pixels: vendor_files.write_nd2(
        path, pixels[..., None], "Z", ["dye"], zipped=True
    ),
    "lif": lambda path, pixels: vendor_files.write_lif(path, {"cells": ("ZYX", pixels)}),
    "dm4": lambda path, pixels: vendor_files.write_dm(path, pixels, ["nm"] * 3),
    "mrc": library_files.write_mrc,
    "ims": lambda path, pixels: library_files.write_imaris(path, pixels[None, None], _blocks(pixels)[-1]),
    "bdv.h5": lambda path, pixels: library_files.write_bdv(path, pixels[None, None, None], _blocks(pixels)),
    "h5": library_files.write_hdf5,
    "n5": lambda path, pixels: vendor_files.write_n5(path, pixels, _blocks(pixels)),
    "nc": library_files.write_netcdf,
    "classic.nc": lambda path, pixels: library_files.write_netcdf(
        path, pixels.view("i2"), "NETCDF3_64BIT_OFFSET", _Unsigned="true"
    ),
    "nii": _nifti,
    "nii.gz": _nifti,
    "dicom": _dicom,
    "fits": lambda path, pixels: fits.writeto(path, np.array(pixels)),
    "fits.fz": lambda path, pixels: fits.CompImageHDU(np.array(pixels)).writeto(path),
    "envi": library_files.write_envi,
    "jp2": _raster,
    "vrt": _raster,
    "tiffs": _tiffs,
}
"""How to write (z, y, x) pixels of uint16, by the ending of the file's name."""
