"""One array of a store as an Image."""

from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.formats.pyramid import StoredMask
from pipeline.formats.zarr import cf, coordinates
from pipeline.formats.zarr.axes import find_axes, is_rgb
from pipeline.formats.zarr.ngff import Multiscale
from pipeline.formats.zarr.omero import shown_channels
from pipeline.formats.zarr.pixels import ZarrPixels
from pipeline.formats.zarr.record import read_description
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.tree import Node, Tree, damaged, read_node
from pipeline.image import Image
from pipeline.image.metadata import Channel, Metadata, fewer_bits
from pipeline.image.planes import stored_channels


def variable_image(tree: Tree, node: Node) -> Image:
    """A bare array, or a variable of a group."""
    axes = find_axes(node.shape, cf.letters(tree, node))
    image = _image(tree, node, axes, ome=False)
    image = replace(image, axes_are_stated=any(cf.letters(tree, node)[-3:]))
    # Where there are both C and S, the names of C are not one for each channel.
    letters = [letter for letter in "CS" if letter in axes]
    names = coordinates.channel_names(tree, node, axes.index(letters[0])) if len(letters) == 1 else None
    packing = cf.packing(node)
    channels = [replace(packing, name=name) for name in names or ()]
    if not channels and packing != Channel():
        channels = [packing] * stored_channels(image)
    named = [axis for axis, name in enumerate(node.dimensions) if name]
    metadata = replace(
        image.metadata,
        axes={axes[axis]: coordinates.read_axis(tree, node, axis) for axis in named},
        channels=tuple(channels),
        georeference=coordinates.read_georeference(tree, node, axes),
    )
    colour = "S" in axes and node.shape[axes.index("S")] in (3, 4)
    # In deeper pixels a fourth sample is as often infrared, which must not be left noisy.
    four = colour and node.shape[axes.index("S")] == 4 and not names
    alpha = 3 if four and (image.dtype == np.uint8 or "rgba" in node.dimensions) else None
    image = replace(image, colour=is_rgb(names) if names else colour, alpha=alpha, metadata=metadata)
    return _as_recorded(tree, node, image) or image


def multiscale_image(tree: Tree, multiscale: Multiscale) -> Image:
    """The full-resolution level of an OME-Zarr image."""
    node = multiscale.levels[0]
    image = _image(tree, node, find_axes(node.shape, multiscale.letters), ome=True)
    axes = dict(zip(image.axes, multiscale.axes, strict=True))
    channels = multiscale.channels if len(multiscale.channels) == stored_channels(image) else []
    if recorded := _as_recorded(tree, multiscale.group, image):
        image = recorded
        if channels == shown_channels(image):
            channels = []
    else:
        # Fluorescence channels get these names too, but seldom in 8 bits, and must not be mixed.
        colour = image.dtype == np.uint8 and len(channels) == 3 and is_rgb([c.name for c in channels])
        image = replace(image, colour=colour, name=str(multiscale.entry.get("name") or node.path))
    # The OME metadata has the last word, because that is what people correct.
    others = list(image.metadata.channels) or [cf.packing(node)] * len(channels)
    if channels and len(others) == len(channels):
        others = [replace(o, name=c.name, colour=c.colour) for o, c in zip(others, channels, strict=True)]
    bits = image.metadata.significant_bits or fewer_bits(tree.significant_bits, image.dtype)
    metadata = replace(image.metadata, axes=axes, channels=tuple(others), significant_bits=bits)
    return replace(image, metadata=metadata)


def _image(tree: Tree, node: Node, axes: str, *, ome: bool) -> Image:
    stored = ZarrPixels(tree.store, node)
    stored.check_chunks()
    pixels: Any = stored
    dtype, missing = stored.dtype, cf.missing_values(node, ome=ome)
    if dtype.kind == "i" and str(node.attributes.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
        pixels, missing = cf.Unsigned(stored, dtype), [value % 256**dtype.itemsize for value in missing]
    return Image(
        pixels,
        node.shape,
        dtype,
        axes,
        name=node.path,
        nodata=missing[0] if missing else None,
        valid=cf.NoneOf(pixels, tuple(missing[1:])) if missing[1:] else None,
        read_bytes=stored.read_bytes,
        chunks=stored.chunks,
        metadata=Metadata(zarr=cf.other_attributes(node.attributes)),
    )


def _as_recorded(tree: Tree, holder: Node, image: Image) -> Image | None:
    """The image as this program described it on writing it, if it did."""
    description = read_description(tree.store, holder)
    # Attributes travel with an array that is cropped or reshaped, and then no longer describe it.
    if description is None or description.shape != image.shape:
        return None
    if description.mask is not None:
        node = read_node(tree.store, join(holder.path, description.mask))
        if node is None or not node.is_array:
            raise damaged(tree.store, f"its mask '{join(holder.path, description.mask)}' is missing")
        mask = ZarrPixels(tree.store, node)
        mask.check_chunks()
        image = replace(image, valid=StoredMask(mask), read_bytes=max(image.read_bytes, mask.read_bytes))
    stored = description.metadata
    bits = stored.significant_bits or stored.tiff.get("bit depth")
    return replace(
        image,
        axes=description.axes,
        axes_are_stated=True,
        name=description.name or image.name,
        colour=description.colour,
        alpha=description.alpha,
        metadata=replace(stored, zarr=image.metadata.zarr, significant_bits=fewer_bits(bits, image.dtype)),
    )
