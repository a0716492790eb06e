"""The table of readers, and which of them a path gets."""

from collections.abc import Callable

from pipeline.errors import InputError
from pipeline.formats.folders import holds_dicom, is_dicom_file, is_n5, is_pattern, list_files
from pipeline.formats.library import load, opening
from pipeline.formats.picture import open_picture
from pipeline.formats.signatures import ZARR_METADATA, identify, read_head, refusal
from pipeline.formats.stack import open_stack
from pipeline.formats.suffixes import IMAGE_SUFFIX
from pipeline.formats.tiff.reader import open_tiff
from pipeline.formats.zarr.reader import open_zarr
from pipeline.image import Source
from pipeline.storage import Place
from pipeline.storage.retry import retried

Reader = Callable[..., Source]


def _loaded(name: str) -> Reader:
    """A reader that is imported, with its library, only for a file that needs it."""

    def read(path: Place, *arguments: object) -> Source:
        reader = load(name, path)
        with opening(path):
            return reader(path, *arguments)

    return read


_READERS: dict[str, Reader] = {
    "tiff": open_tiff,
    "ome": open_tiff,
    "png": open_picture,
    "jpeg": open_picture,
    "zarr": open_zarr,
    "zip": open_zarr,
    "bdv": _loaded("hdf5.bdv.open_bdv_xml"),
    "czi": _loaded("czi.reader.open_czi"),
    "dicom": _loaded("dicom.reader.open_dicom"),
    "dm": _loaded("dm.open_dm"),
    "envi": _loaded("gdal.reader.open_envi"),
    "fits": _loaded("fits.reader.open_fits"),
    "hdf5": _loaded("hdf5.reader.open_hdf5"),
    "jpeg2000": _loaded("gdal.reader.open_jpeg2000"),
    "lif": _loaded("lif.open_lif"),
    "mrc": _loaded("mrc.reader.open_mrc"),
    "n5": _loaded("n5.open_n5"),
    "nd2": _loaded("nd2.open_nd2"),
    "netcdf": _loaded("netcdf.open_netcdf"),
    "nifti": _loaded("nifti.reader.open_nifti"),
    "vrt": _loaded("gdal.reader.open_vrt"),
}


def read_source(path: Place, series: int | None) -> Source:
    if is_pattern(path):
        if not (files := list_files(path.parent, path.name)):
            raise InputError(f"{path} does not exist, and matches no file. Check the path.")
        return _open_files(path, files, series)
    if (head := read_head(path)) is not None:
        if (kind := identify(path, head)) is None:
            raise refusal(path, head)
        return _read(kind, path.anchored(path), series)
    inside = path.holding(ZARR_METADATA) if path.can_list else []
    # A store may be a mount point, which outlasts its mount.
    path = path.anchored(path / inside[0] if inside else path)
    if path.can_list and not inside:
        if is_n5(path):
            return _read("n5", path, series)
        files = list_files(path)
        if holds_dicom(files) or (files := [file for file in files if IMAGE_SUFFIX.search(file.name)]):
            return _open_files(path, files, series)
    return _read("zarr", path, series)


def _read(kind: str, path: Place, *arguments: object) -> Source:
    return retried(path, lambda: _READERS[kind](path, *arguments), was_there=True)


def _open_files(path: Place, files: list[Place], series: int | None) -> Source:
    if holds_dicom(files):
        return _read("dicom", path, series, list(filter(is_dicom_file, files)))
    named = [file for file in files if IMAGE_SUFFIX.search(file.name)]
    return open_stack(path, named or files, read_source, series)
