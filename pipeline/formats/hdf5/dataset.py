"""One HDF5 dataset as an image, with what its attributes and scales say."""

import json
import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from pipeline.formats.hdf5.pixels import DatasetPixels, layout, text
from pipeline.formats.series import calibrated, image_of, step
from pipeline.formats.zarr.axes import named_letters
from pipeline.image import Image
from pipeline.image.metadata import Axis
from pipeline.image.overrides import as_pixel
from pipeline.storage import Place


def parent_of(root: Any, name: str) -> Any:
    """By its name, since a linked dataset's own parent is in another file."""
    return root[name.rpartition("/")[0] or "/"]


def dataset_image(path: Place, root: Any, name: str) -> Image:
    dataset, group = root[name], parent_of(root, name)
    dtype, names = dataset.dtype.newbyteorder("="), _dimension_names(dataset, group)
    letters = named_letters(names)
    scales = (
        dim[0] if len(dim) else group.get(own or "?") for dim, own in zip(dataset.dims, names, strict=True)
    )
    fill = _number(dataset, "_FillValue", "missing_value")
    image = image_of(
        DatasetPixels(path, name, dtype),
        dataset.shape,
        dtype,
        letters,
        list(map(_step, scales, dataset.shape)),
        name=name,
        nodata=None if fill is None else as_pixel(fill, dtype),
        axes_are_stated=any(letters[-3:]),
        **layout(path, dataset),
    )
    # Fiji and ilastik state Z, Y and X, whatever axes there are.
    sizes = dict(zip("XYZ", np.ravel(dataset.attrs.get("element_size_um", ()))[::-1], strict=False))
    if len(sizes) == 3 and image.axes in ("IYX", "IQYX"):
        image = replace(image, axes="CZYX"[-dataset.ndim :], axes_are_stated=True)
    axes = {letter: step(size, "um") for letter, size in sizes.items() if letter in image.axes}
    image = replace(image, metadata=replace(image.metadata, axes={**image.metadata.axes, **axes}))
    scale, offset = _number(dataset, "scale_factor", "scaling_factor"), _number(dataset, "add_offset")
    return calibrated(image, scale, offset, text(dataset.attrs.get("units")))


def _number(dataset: Any, *keys: str) -> Any:
    values = (np.ravel(dataset.attrs[key]) for key in keys if key in dataset.attrs)
    return next((each[0].item() for each in values if each.size == 1 and each.dtype.kind in "iuf"), None)


def _dimension_names(dataset: Any, group: Any) -> list[str | None]:
    """From ilastik's tags, from NeXus, or from HDF5's own labels and scales."""
    tags = json.loads(text(dataset.attrs.get("axistags")) or "{}")
    stated = [[axis["key"] for axis in tags.get("axes", ())]]
    for holder in (dataset, group):
        words = map(text, np.ravel(holder.attrs.get("axes", ())))
        names = [name for word in words for name in re.split("[:,]", word)]
        stated += [names, list(names[0])] if len(names) == 1 else [names]
    stated.append([dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in dataset.dims])
    return [None if name in ("", ".") else name for name in next(s for s in stated if len(s) == dataset.ndim)]


def _step(scale: Any, length: int) -> Axis:
    """From the positions along an axis, or the edges of its bins, if they are evenly spaced."""
    is_list = isinstance(scale, h5py.Dataset) and scale.dtype.kind in "iuf" and length > 1
    if not (is_list and scale.shape in ((length,), (length + 1,))):
        return Axis()
    values = scale[:].astype(float)
    spacing = (values[-1] - values[0]) / (len(values) - 1)
    if np.ptp(np.diff(values)) > 0.1 * abs(spacing):
        return Axis()
    first = values[0] + spacing / 2 * (len(values) - length)
    return step(spacing, text(scale.attrs.get("units")), first if spacing > 0 else None)
