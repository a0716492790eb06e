"""The groups, arrays and other files of a store, found from its folders.

Consolidated metadata may be stale, so it serves only to notice that something is missing.
"""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.zarr.store import METADATA_FILES, InputStore, join

_CHUNK_NAME = re.compile(r"(c\.)?\d+(\.\d+)*")
_OWN_FILES = METADATA_FILES | {".zattrs", ".zmetadata"}


@dataclass(frozen=True)
class Node:
    path: str
    is_array: bool
    version: int
    attributes: dict[str, Any]
    document: dict[str, Any] = field(default_factory=dict)
    """Its zarr.json, .zarray or .zgroup."""

    names: list[str] | None = None
    """Names for its dimensions from outside its own metadata."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.document["shape"])

    @property
    def dimensions(self) -> tuple[str | None, ...]:
        names = self.names or self.document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        if not isinstance(names, list) or len(names) != len(self.shape):
            return (None,) * len(self.shape)
        return tuple(name if isinstance(name, str) else None for name in names)


@dataclass(frozen=True)
class Tree:
    store: InputStore
    nodes: dict[str, Node]
    """By path, each group before its members."""
    extras: list[str]
    """The files that belong to no array, such as OME-XML and CSV tables."""
    consolidated: set[str]
    """The groups that have consolidated metadata."""


def read_tree(path: str) -> Tree:
    tree = Tree(InputStore(path), {}, [], set())
    try:
        _visit(tree, "")
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read ({error}). Check its permissions.") from error
    if not tree.nodes:
        raise InputError(
            f"{path} is not a Zarr store: it has no zarr.json, .zarray or .zgroup. Give the path of one "
            "image or, if it is a copy of a store, copy it again with its hidden files."
        )
    for group in (node for node in tree.nodes.values() if not node.is_array):
        for listed in _consolidated(tree.store, group):
            tree.consolidated.add(group.path)
            if join(group.path, listed) not in tree.nodes:
                raise InputError(
                    f"{path} is incomplete: its consolidated metadata lists '{listed}', which is missing. "
                    "Copy it again or, if that was removed on purpose, run zarr.consolidate_metadata on it."
                )
    return tree


def damaged(store: InputStore, problem: str) -> InputError:
    return InputError(
        f"{store.path} is damaged or incomplete: {problem}. Copy it again, with its hidden files, or "
        "export it again."
    )


def read_node(store: InputStore, path: str) -> Node | None:
    if (document := _json(store, join(path, "zarr.json"))) is not None:
        version, is_array = 3, document.get("node_type") == "array"
        attributes = document.get("attributes") or {}
    else:
        array = _json(store, join(path, ".zarray"))
        document = _json(store, join(path, ".zgroup")) if array is None else array
        if document is None:
            return None
        version, is_array = 2, array is not None
        attributes = _json(store, join(path, ".zattrs")) or {}
    found = document.get("zarr_format")
    if isinstance(found, int) and found > 3:
        raise InputError(f"{store.path} is in Zarr format {found}. Convert it to format 2 or 3.")
    shape = document.get("shape")
    has_shape = isinstance(shape, list) and all(isinstance(n, int) and n >= 0 for n in shape)
    if found != version or not isinstance(attributes, dict) or (is_array and not has_shape):
        raise damaged(store, f"the metadata of '{path or '/'}' is not that of a Zarr array or group")
    return Node(path, is_array, version, attributes, document)


def _visit(tree: Tree, path: str) -> None:
    node = read_node(tree.store, path)
    # A group's metadata may be left out, in v3 as first specified. It then exists by having members.
    tree.nodes[path] = node or Node(path, False, 3, {})
    if node and node.is_array:
        return
    known = len(tree.nodes)
    folders, files = tree.store.listing(path)
    if node is None and ".zattrs" in files:
        raise damaged(tree.store, f"'{path or '/'}' has attributes but no .zarray or .zgroup")
    if node is None and any(_CHUNK_NAME.fullmatch(name) for name in files):
        raise damaged(tree.store, f"'{path or '/'}' has chunks but no zarr.json or .zarray")
    tree.extras.extend(join(path, name) for name in files if name not in _OWN_FILES)
    # Any folder might have stores somewhere below it, and that does not make it one.
    for name in folders if node or path or tree.store.is_named_as_store else ():
        if not name.startswith(".") and name != "__MACOSX":
            _visit(tree, join(path, name))
    if node is None and len(tree.nodes) == known:
        del tree.nodes[path]


def _consolidated(store: InputStore, group: Node) -> list[str]:
    if group.version == 3:
        return list((group.document.get("consolidated_metadata") or {}).get("metadata", ()))
    keys = (_json(store, join(group.path, ".zmetadata")) or {}).get("metadata", ())
    return [key.rpartition("/")[0] for key in keys if key.endswith((".zarray", ".zgroup"))]


def _json(store: InputStore, key: str) -> dict[str, Any] | None:
    data = store.read(key)
    if data is None:
        return None
    try:
        document = json.loads(data)
    except ValueError as error:
        raise damaged(store, f"{key} is not valid JSON") from error
    if not isinstance(document, dict):
        raise damaged(store, f"{key} is not a JSON object")
    return document
