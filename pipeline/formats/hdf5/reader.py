"""Which convention an HDF5 file follows. With none, or with NeXus, one of its datasets is the image."""

from collections.abc import Iterator
from typing import Any

import h5py

from pipeline.errors import IncompleteSetError
from pipeline.formats.hdf5.bdv import is_bdv, open_bdv
from pipeline.formats.hdf5.dataset import dataset_image, parent_of
from pipeline.formats.hdf5.imaris import is_imaris, open_imaris
from pipeline.formats.hdf5.pixels import linked_files, opened, text
from pipeline.formats.library import load, minc
from pipeline.formats.series import pick_dataset, source_of
from pipeline.formats.suffixes import natural_order
from pipeline.image import Source
from pipeline.storage import Place

_SMALLEST_SIDE = 16
"""Beside real images, a thinner array is a table."""


def open_hdf5(path: Place, series: int | None = None) -> Source:
    with opened(path) as root:
        if "minc-2.0" in root:
            raise minc(path)
        if is_imaris(root):
            return open_imaris(path, root, series)
        if is_bdv(root):
            return open_bdv(path, root, series)
        if not _is_netcdf(root):
            return _open_dataset(path, root, series)
    return load("netcdf.open_netcdf", path)(path, series)


def _is_netcdf(root: Any) -> bool:
    """Only releases since 2016 sign the file. Older ones leave their mark on dimensions."""
    marks = (getattr(root.get(key), "attrs", {}) for key in root)
    return "_NCProperties" in root.attrs or any(
        "_Netcdf4Dimid" in each or "netCDF dimension" in text(each.get("NAME")) for each in marks
    )


def _open_dataset(path: Place, root: Any, series: int | None) -> Source:
    found = dict(_datasets(path, root, "", set()))
    signals = [name for name in found if _is_signal(root, name)]
    # NeXus links one dataset under several names, and describes it where it is the signal.
    names = {found[name].id: name for name in (*reversed(found), *reversed(signals))}
    shapes = {name: found[name].shape for name in sorted(names.values(), key=natural_order)}
    large = {name: each for name, each in shapes.items() if sorted(each)[-2] >= _SMALLEST_SIDE}
    shapes = {name: each for name, each in shapes.items() if name in large or name in signals or not large}
    signals = [name for name in signals if name in shapes]
    defaults = [name for name in signals if name.rpartition("/")[0] == _default(root)] or signals
    name, omitted = pick_dataset(path, shapes, series, defaults[0] if len(defaults) == 1 else None)
    files = [path, *linked_files(path, root, found[name])]
    return source_of(path, [dataset_image(path, root, name)], None, files=files, omitted=omitted)


def _datasets(path: Place, group: Any, prefix: str, above: set[Any]) -> Iterator[tuple[str, Any]]:
    """h5py's own walk leaves out links, by which detectors join their files."""
    for key in group:
        member, link = group.get(key), group.get(key, getlink=True)
        if member is None and isinstance(link, h5py.HardLink):
            raise ValueError(f"{prefix}{key} cannot be opened")
        if member is None and isinstance(link, h5py.ExternalLink) and _is_nxdata(group):
            raise IncompleteSetError(
                f"{path} takes pixels from {link.filename}, which is missing. Put both on a disk, together."
            )
        if isinstance(member, h5py.Group) and member.id not in above:
            yield from _datasets(path, member, f"{prefix}{key}/", above | {group.id})
        elif (
            isinstance(member, h5py.Dataset)
            and member.ndim > 1
            and member.size
            and member.dtype.kind in "iuf"
        ):
            yield prefix + key, member


def _is_nxdata(group: Any) -> bool:
    return text(group.attrs.get("NX_class")) == "NXdata"


def _is_signal(root: Any, name: str) -> bool:
    group = parent_of(root, name)
    return _is_nxdata(group) and (
        text(group.attrs.get("signal")) == name.rpartition("/")[2]
        or text(root[name].attrs.get("signal")) == "1"
    )


def _default(root: Any) -> str | None:
    """The group that NeXus says to plot."""
    entry = text(root.attrs.get("default"))
    return f"{entry}/{text(root[entry].attrs.get('default'))}" if entry and entry in root else None
