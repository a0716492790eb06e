"""The arrays and files of a group that are carried over as they are."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from zarr.errors import UnstableSpecificationWarning

from pipeline.formats.zarr import cf
from pipeline.formats.zarr.ngff import xml_pixel_type
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.pixels import ZarrPixels
from pipeline.formats.zarr.store import InputStore, join
from pipeline.formats.zarr.storing import VERSION_2, store_array
from pipeline.formats.zarr.tree import Node


def check_copy(store: InputStore, node: Node, zarr_format: int) -> None:
    if _is_decoded(store, node, zarr_format):
        ZarrPixels(store, node).check_chunks()


def copy_array(store: InputStore, node: Node, output: Output, path: str, names: Sequence[str] | None) -> None:
    """`names` are the axes of the OME-Zarr image that the array is a level of, if it is."""
    attributes, pixels = dict(node.attributes), ZarrPixels(store, node)
    if _is_decoded(store, node, output.zarr_format):
        _convert(pixels, output, path)
    else:
        for key, _ in (store.root / node.path).walk():
            output.write(join(path, key), store.root / join(node.path, key))
    # What xarray keeps in the fill value in v2, it keeps in an attribute in v3.
    by_xarray = node.version == 2 and attributes.pop("_ARRAY_DIMENSIONS", None) is not None
    if by_xarray and not names and pixels.dtype.kind in "iuf":
        fill = cf.number(node.document.get("fill_value"))
        stated = cf.number(attributes.pop("_FillValue", None))
        attributes |= cf.fill_attribute(stated if fill is None else fill, pixels.dtype)
    output.array(path, attributes, names or node.dimensions)


def _is_decoded(store: InputStore, node: Node, zarr_format: int) -> bool:
    """Otherwise its files are copied, so its codecs need not be known."""
    return not (node.version == zarr_format == 3 and store.root.can_list)


def _convert(pixels: ZarrPixels, output: Output, path: str) -> None:
    options = VERSION_2 if output.zarr_format == 2 else {"fill_value": pixels.array.fill_value}
    dtype = pixels.dtype if pixels.dtype.kind != "O" else pixels.array.metadata.dtype
    # Strings of fixed length and dates have no settled form in v3, but the input chose them.
    with warnings.catch_warnings(action="ignore", category=UnstableSpecificationWarning):
        layout = {"shape": pixels.shape, "dtype": dtype, "chunks": pixels.chunks}
        store_array(pixels, output.root / path, pixels.chunks, **layout, **options)


def retyped_xml(xml: bytes, dtype: np.dtype[Any]) -> bytes:
    """OME-XML whose images all have the pixel type `dtype`."""

    def retype(tag: re.Match[bytes]) -> bytes:
        without_bits = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", tag[0])
        return re.sub(rb"""(?<=\sType=["'])[\w-]+""", xml_pixel_type(dtype).encode(), without_bits)

    return re.sub(rb"<(\w+:)?Pixels\s[^>]*>", retype, xml)
