"""The arrays and files of a group that are carried over as they are."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from zarr.errors import UnstableSpecificationWarning

from pipeline.formats.sharded import zarr_store
from pipeline.formats.zarr import cf
from pipeline.formats.zarr.ngff import xml_pixel_type
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.pixels import ZarrPixels
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node
from pipeline.image import boxes


def check_copy(store: InputStore, node: Node) -> None:
    """A v2 array is decoded on its way to v3, so it must be readable."""
    if node.version == 2:
        ZarrPixels(store, node).check_chunks()


def copy_array(store: InputStore, node: Node, output: Output, path: str, names: Sequence[str] | None) -> None:
    """`names` are the axes of the OME-Zarr image that the array is a level of, if it is."""
    attributes = dict(node.attributes)
    if node.version == 3:
        output.copy_array(store, node.path, path)
    else:
        pixels = ZarrPixels(store, node)
        _convert(pixels, output.url(path))
        # What xarray keeps in the fill value in v2, it keeps in an attribute in v3.
        if attributes.pop("_ARRAY_DIMENSIONS", None) is not None and not names and pixels.dtype.kind in "iuf":
            fill = cf.number(node.document.get("fill_value"))
            stated = cf.number(attributes.pop("_FillValue", None))
            attributes |= cf.fill_attribute(stated if fill is None else fill, pixels.dtype)
    output.array(path, attributes, names or node.dimensions)


def _convert(pixels: ZarrPixels, url: str) -> None:
    # Strings of fixed length and dates have no settled form in v3, but the input chose them.
    with warnings.catch_warnings(action="ignore", category=UnstableSpecificationWarning):
        array = zarr.create_array(
            zarr_store(url),
            shape=pixels.shape,
            dtype=pixels.dtype if pixels.dtype.kind != "O" else pixels.array.metadata.dtype,
            chunks=pixels.chunks,
            fill_value=pixels.array.fill_value,
        )
    for box in boxes(pixels.shape, pixels.chunks):
        array[box] = pixels[box]


def retyped_xml(xml: bytes, dtype: np.dtype[Any]) -> bytes:
    """OME-XML whose images all have the pixel type `dtype`."""

    def retype(tag: re.Match[bytes]) -> bytes:
        without_bits = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", tag[0])
        return re.sub(rb"""(?<=\sType=["'])[\w-]+""", xml_pixel_type(dtype).encode(), without_bits)

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", retype, xml)
