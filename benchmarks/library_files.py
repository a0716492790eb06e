"""Files as each field's own library writes them. They serve the tests and `streaming.py`."""

from pathlib import Path
from typing import Any

import h5py
import mrcfile
import netCDF4
import numpy as np
import pydicom
import rasterio
from pydicom import uid

from benchmarks.vendor_files import Array, write_planes


def write_mrc(path: Path, pixels: Array, angstroms: Any = 1.5) -> None:
    mode = mrcfile.utils.mode_from_dtype(pixels.dtype)
    with mrcfile.new_mmap(path, pixels.shape, mode, overwrite=True) as mrc:
        mrc.data[...], mrc.voxel_size = pixels, angstroms


def _fill(dataset: Any, pixels: Array, depth: int = 16) -> None:
    for at in range(0, len(pixels), depth):
        dataset[at : at + depth] = pixels[at : at + depth]


def write_hdf5(path: Path, pixels: Array, name: str = "data", **options: Any) -> None:
    with h5py.File(path, "a") as root:
        _fill(root.create_dataset(name, pixels.shape, pixels.dtype, **options), pixels)


def write_imaris(path: Path, pixels: Array, side: int = 16) -> None:
    """TCZYX, in voxels of 0.5 µm, and padded to whole chunks."""

    def state(name: str, **attributes: object) -> None:
        for key, value in attributes.items():
            root.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as root:
        chunks = (min(16, side), side, side)
        padded = [-(-length // size) * size for length, size in zip(pixels.shape[2:], chunks, strict=True)]
        for time, channel in np.ndindex(pixels.shape[:2]):
            name = f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}/Data"
            data = root.create_dataset(name, padded, pixels.dtype, chunks=chunks, fillvalue=77)
            for at in range(0, pixels.shape[2], 16):
                part = pixels[time, channel, at : at + 16]
                data[at : at + len(part), : part.shape[1], : part.shape[2]] = part
            state(f"DataSetInfo/Channel {channel}", Name=f"dye {channel}", Color="1 0 0")
            state("DataSetInfo/TimeInfo", **{f"TimePoint{time + 1}": f"2020-01-01 00:00:{3 * time:02}.000"})
        for axis, length in enumerate(pixels.shape[:1:-1]):
            extents = {f"ExtMin{axis}": 10, f"ExtMax{axis}": 10 + length / 2, "XYZ"[axis]: length}
            state("DataSetInfo/Image", Unit="um", **extents)


def write_bdv(path: Path, pixels: Array, chunks: tuple[int, ...] | None = None) -> None:
    """The axes are time, tile, channel and ZYX. As Fiji does, it stores uint16 as int16."""
    setups = ""
    for number, (tile, channel) in enumerate(np.ndindex(pixels.shape[1:3])):
        write_hdf5(path, np.ones((1, 3)), f"s{number:02}/resolutions")
        for time, volumes in enumerate(pixels):
            write_hdf5(
                path, volumes[tile, channel].view("i2"), f"t{time:05}/s{number:02}/0/cells", chunks=chunks
            )
        setups += (
            f"<ViewSetup><id>{number}</id><name>dye {channel}</name><voxelSize><unit>µm</unit>"
            f"<size>0.5 0.5 2</size></voxelSize><attributes><channel>{channel}</channel><tile>{tile}</tile>"
            "</attributes></ViewSetup>"
        )
    path.with_suffix(".xml").write_text(
        f"<SpimData><SequenceDescription><ImageLoader><hdf5>{path.name}</hdf5></ImageLoader>"
        f"<ViewSetups>{setups}</ViewSetups></SequenceDescription></SpimData>",
        "utf-8",
    )


def write_netcdf(
    path: Path, pixels: Array, kind: Any = "NETCDF4", fill: Any = None, **attributes: Any
) -> None:
    """The variable "rain", over time and a grid of quarter degrees."""
    with netCDF4.Dataset(path, "w", format=kind) as root:
        units = {"time": "days since 2000-01-01", "lat": "degrees_north", "lon": "degrees_east"}
        for (name, unit), length in zip(units.items(), pixels.shape, strict=True):
            root.createDimension(name, None if name == "time" else length)
            root.createVariable(name, "f8", [name]).units = unit
            root[name][:] = np.arange(length) / 4
        rain = root.createVariable("rain", pixels.dtype, list(units), fill_value=fill)
        rain.setncatts(attributes)
        rain.set_auto_maskandscale(False)
        _fill(rain, pixels, 1)


def write_raster(path: Path, bands: Array, driver: str, **options: Any) -> None:
    count, height, width = bands.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=bands.dtype, **place | options
    ) as dataset:
        for number, band in enumerate(bands, 1):
            dataset.write(band, number)


def write_envi(path: Path, bands: Array, interleave: str = "bsq", offset: int = 0) -> None:
    """In the byte order of `bands`."""
    kind = {"u1": 1, "i2": 2, "f4": 4, "u2": 12}[bands.dtype.str[1:]]
    path.with_suffix(".hdr").write_text(
        "ENVI\nbands = {}\nlines = {}\nsamples = {}\n".format(*bands.shape)
        + f"data type = {kind}\ninterleave = {interleave}\nheader offset = {offset}\n"
        + "byte order = 1\n" * (bands.dtype.byteorder == ">")
    )
    with path.open("wb") as file:
        file.write(bytes(offset))
        write_planes(
            file, bands.transpose({"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave])
        )


def dicom_slice(pixels: Array, depth: float = 0, photometric: str = "MONOCHROME2", **tags: Any) -> Any:
    """A CT slice of pixels 0.5 mm high and 0.75 mm wide, to be saved with `save_dicom`."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    stated = {
        **{"SOPClassUID": uid.CTImageStorage, "SeriesInstanceUID": "1.2.3", "PixelSpacing": [0.5, 0.75]},
        **{"ImagePositionPatient": [10, 20, depth], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
    }
    dataset.update(stated | tags)
    return dataset


def save_dicom(path: Path, dataset: Any) -> None:
    path.parent.mkdir(exist_ok=True)
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
