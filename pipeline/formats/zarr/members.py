"""The members that an OME-Zarr group names. That is how they are found where nothing can be listed."""

from collections.abc import Iterator
from typing import Any

OME_XML = "OME/METADATA.ome.xml"


def named_members(attributes: dict[str, Any]) -> list[str]:
    """With those that it may have. Malformed metadata names nothing here, and is refused when it is read."""
    ome = attributes | next(_below(attributes, "ome", kind=dict), {})
    names = [
        *_below(ome, "multiscales", "datasets", "path"),
        *_below(ome, "plate", "wells", "path"),
        *_below(ome, "well", "images", "path"),
        *_below(ome, "labels"),
        *["labels"] * ("multiscales" in ome),
        *["OME"] * ("bioformats2raw.layout" in ome),
    ]
    return [name.strip("/") for name in names if ".." not in name.split("/")]


def nests_keys(attributes: dict[str, Any]) -> bool:
    """Whether the group's version of OME-Zarr prescribes folders of chunks."""
    return any(version != "0.1" for version in _below(attributes, "multiscales", "version"))


def _below(value: Any, *keys: str, kind: type = str) -> Iterator[Any]:
    """The values of a kind that lie under these keys, through any lists on the way."""
    if isinstance(value, list):
        for item in value:
            yield from _below(item, *keys, kind=kind)
    elif keys and isinstance(value, dict):
        yield from _below(value.get(keys[0]), *keys[1:], kind=kind)
    elif not keys and isinstance(value, kind):
        yield value
