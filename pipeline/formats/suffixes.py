"""What a name suggests. It picks files out of a folder, and names outputs. The content picks the reader."""

import re

DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
READ_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf2", ".tf8", ".gtif", ".gtiff", ".companion.ome"),
    *(".svs", ".ndpi", ".scn", ".bif", ".qptiff", ".lsm", ".stk"),
    *(".png", ".jpg", ".jpeg", ".zarr", ".zarr.zip", ".n5"),
    *(".czi", ".nd2", ".lif", ".ims", ".dm3", ".dm4"),
    *(".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz"),
    *(".h5", ".hdf5", ".he5", ".nxs", ".nx", ".nc", ".nc4"),
    *(".nii", ".nii.gz", *DICOM_SUFFIXES),
    *(".fits", ".fit", ".fts", ".fz", ".fits.fz", ".fits.gz"),
    *(".jp2", ".j2k", ".jpx", ".vrt", ".hdr"),
)
"""A .hdr stands for the ENVI or NIfTI pixels beside it, whose own ending may be any."""

WRITTEN_SUFFIXES = (".zarr", ".ome.zarr", ".tif", ".ome.tif", ".mrc", ".nii", ".nii.gz", ".fits")

IMAGE_SUFFIX = re.compile(rf"(\.ome)?({'|'.join(map(re.escape, READ_SUFFIXES))})$", re.IGNORECASE)

_WRITTEN = "|".join(map(re.escape, (*WRITTEN_SUFFIXES, ".tiff", ".ome.tiff")))
OUTPUT_NAME = re.compile(rf"\.denoised({_WRITTEN})$|({_WRITTEN})\.partial$", re.IGNORECASE)
"""A default output, or a work folder."""


def natural_order(name: str) -> list[str | int]:
    """10 comes after 9."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]
