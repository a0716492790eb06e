"""The groups, arrays and other files of a store, found from its folders.

Consolidated metadata may be stale, so it serves only to notice that something is missing.
"""

import itertools
import json
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pipeline.errors import InputError
from pipeline.formats.signatures import ZARR_METADATA
from pipeline.formats.zarr.members import OME_XML, named_members, nests_keys
from pipeline.formats.zarr.store import InputStore, join
from pipeline.storage import Place

_CHUNK_NAME = re.compile(r"(c\.)?\d+(\.\d+)*")
_OWN_FILES = {*ZARR_METADATA, ".zattrs", ".zmetadata"}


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
    def metadata_file(self) -> str:
        return "zarr.json" if self.version == 3 else ".zarray" if self.is_array else ".zgroup"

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
    unlisted: list[str] = field(default_factory=list)
    """What is there, but cannot be found without a listing."""

    @cached_property
    def significant_bits(self) -> int | None:
        """The most that the OME-XML states for any image."""
        xml = self.store.read(OME_XML) if OME_XML in self.extras else None
        return max(map(int, re.findall(rb"\sSignificantBits=.(\d+)", xml or b"")), default=None)

    @property
    def files(self) -> tuple[Place, ...]:
        """What tells whether the store has changed. Without a listing, that is its metadata alone."""
        path = self.store.path
        if self.store.root.can_list:
            return (path,)
        return tuple(
            path / join(node.path, node.metadata_file) for node in self.nodes.values() if node.document
        )


def read_tree(path: Place) -> Tree:
    tree = Tree(InputStore(path), {}, [], set())
    try:
        _visit(tree, "")
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read ({error}). Check its permissions.") from error
    if not tree.nodes:
        raise InputError(
            f"{path} holds no image files, and is not a Zarr store: it has no zarr.json, .zarray or .zgroup. "
            "Give the path of an image or, if it is a copy of a store, copy it again with its hidden files."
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
    if (document := _json(store, path, "zarr.json")) is not None:
        version, is_array = 3, document.get("node_type") == "array"
        attributes = document.get("attributes") or {}
    else:
        array = _json(store, path, ".zarray")
        document = _json(store, path, ".zgroup") if array is None else array
        if document is None:
            return None
        version, is_array = 2, array is not None
        attributes = _json(store, path, ".zattrs", ".zarray" if is_array else ".zgroup") or {}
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
        if _has_nested_keys(tree, node):
            node.document["dimension_separator"] = "/"
        return
    if not tree.store.root.can_list:
        return _visit_named(tree, path, node)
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


def _has_nested_keys(tree: Tree, array: Node) -> bool:
    """OME-Zarr 0.2 nests its chunks, from before .zarray could say so. All would read as blank."""
    if array.version != 2 or len(array.shape) < 2 or array.document.get("dimension_separator") == "/":
        return False
    folder, zeros = tree.store.root / array.path, "0" * len(array.shape)
    if first := folder.holding([".".join(zeros), "/".join(zeros)]):
        return "/" in first[0]
    if folder.can_list:
        return any(name.isdigit() for name in folder.names())
    group = tree.nodes.get(array.parent, array)
    return "dimension_separator" not in array.document and nests_keys(group.attributes)


def _visit_named(tree: Tree, path: str, group: Node | None) -> None:
    """On a web server, a group's members are those that its metadata names."""
    if group is None:
        del tree.nodes[path]
        return
    consolidated = _consolidated(tree.store, group)
    names = [*consolidated, *named_members(group.attributes)]
    if not (path or names):
        raise InputError(
            f"{tree.store.path} is a group on a web server, which cannot be listed, and it names no "
            "members. Give the URL of one array, or run zarr.consolidate_metadata on the group."
        )
    for member in (join(path, name) for name in names if name):
        # A well's row, or a level's own group, is named only as a part of their paths.
        for step in itertools.accumulate(member.split("/"), join):
            if step not in tree.nodes:
                _visit(tree, step)
    if "bioformats2raw.layout" in json.dumps(group.attributes):
        tree.extras.extend(join(path, name) for name in (tree.store.root / path).holding([OME_XML]))
        for series in (join(path, str(number)) for number in itertools.count()):
            if series not in tree.nodes:
                _visit(tree, series)
            if series not in tree.nodes:
                break
    if (
        not consolidated
        and join(path, "tables") not in tree.nodes
        and read_node(tree.store, join(path, "tables"))
    ):
        tree.unlisted.append(f"'{join(path, 'tables')}', which a web server cannot list")


def _consolidated(store: InputStore, group: Node) -> list[str]:
    if group.version == 3:
        return list((group.document.get("consolidated_metadata") or {}).get("metadata", ()))
    keys = (_json(store, group.path, ".zmetadata") or {}).get("metadata", ())
    return [key.rpartition("/")[0] for key in keys if key.endswith((".zarray", ".zgroup"))]


def _json(store: InputStore, path: str, name: str, witness: str | None = None) -> dict[str, Any] | None:
    key = join(path, name)
    data = store.read_surely(path, witness, name) if witness else store.read(key)
    if data is None:
        return None
    try:
        document = json.loads(data)
    except ValueError as error:
        raise damaged(store, f"{key} is not valid JSON") from error
    if not isinstance(document, dict):
        raise damaged(store, f"{key} is not a JSON object")
    return document
