"""What the group around an array says about it, when the array is given by its own path."""

from contextlib import suppress
from dataclasses import replace

from pipeline.errors import InputError
from pipeline.formats.zarr.ngff import ome_of
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node, read_node
from pipeline.storage import Place
from pipeline.storage.place import ABSENT


def as_level(path: Place, array: Node) -> Node:
    """`array`, with the axis names of the OME-Zarr image that it is a level of, if it is one."""
    ome, names = {}, None
    # The folder is not the input, so whatever is wrong with it is no reason to refuse.
    with suppress(*ABSENT, InputError, PermissionError, KeyError, TypeError):
        ome = ome_of(group) if (group := read_node(InputStore(path.parent), "")) else {}
        for entry in ome["multiscales"]:
            if any(dataset["path"] == path.name for dataset in entry["datasets"]):
                names = [axis if isinstance(axis, str) else axis["name"] for axis in entry["axes"]]
    if "image-label" in ome:
        raise InputError(f"{path} holds labels, which are classes and not intensities. Give their image.")
    return replace(array, names=names)
