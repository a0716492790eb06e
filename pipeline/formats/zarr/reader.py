"""What a store holds: which arrays are images, and which are only to be copied."""

from dataclasses import dataclass, replace

from pipeline.errors import InputError
from pipeline.formats.signatures import ZARR_METADATA
from pipeline.formats.suffixes import natural_order
from pipeline.formats.zarr import cf
from pipeline.formats.zarr.axes import find_axes
from pipeline.formats.zarr.images import multiscale_image, variable_image
from pipeline.formats.zarr.ngff import Multiscale, read_multiscales
from pipeline.formats.zarr.parent import as_level
from pipeline.formats.zarr.pixels import ZarrPixels
from pipeline.formats.zarr.record import read_description
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import Node, Tree, read_tree
from pipeline.image import Image, Source
from pipeline.image.overrides import choose_series
from pipeline.storage import Place
from pipeline.storage.place import ABSENT

# Beside real images, an array with unnamed axes and a thinner plane is a list of points or the like.
_SMALLEST_SIDE = 16

_HIDDEN_ABSENCE = (
    'The server says "forbidden" of files that it lacks, so a chunk that it withholds reads as blank. '
    "To be sure, denoise a copy of the store."
)


@dataclass(frozen=True)
class Contents:
    tree: Tree
    multiscales: list[Multiscale]
    images: dict[str, Image]
    """By the array's path. Their names differ."""
    passed_over: dict[str, str]
    """The arrays that someone might take for images, by path, and why they are none."""


def is_zarr(path: Place) -> bool:
    """Whether `path` is a store, whole or not. A folder that merely contains stores is none."""
    store = InputStore(path)
    try:
        folders, files = store.listing("")
        if not set(files).isdisjoint(ZARR_METADATA):
            return True
        # A v3 store may have no metadata at its root.
        return (
            store.is_named_as_store
            and bool(folders)
            and not files
            and all("zarr.json" in store.listing(folder)[1] for folder in folders)
        )
    except (*ABSENT, InputError, PermissionError):
        return False


def open_zarr(path: Place, series: int | None = None) -> Source:
    contents = read_contents(path)
    images = choose_series(path, list(contents.images.values()), series)
    if contents.tree.store.root.hides_absence:
        images = tuple(replace(image, assumptions=(_HIDDEN_ABSENCE,)) for image in images)
    return Source(
        path,
        images,
        files=contents.tree.files,
        ome=bool(contents.multiscales),
        group=not contents.tree.nodes[""].is_array,
        omitted=tuple(contents.tree.unlisted),
    )


def read_contents(path: Place) -> Contents:
    tree = read_tree(path)
    read_description(tree.store, tree.nodes[""])  # Refuses what a later release wrote.
    if tree.nodes[""].is_array:
        tree.nodes[""] = as_level(path, tree.nodes[""])
    multiscales = read_multiscales(tree)
    images, passed_over = _ome_images(tree, multiscales) if multiscales else _variables(tree)
    if not images:
        reasons = "; ".join(f"'{name or '/'}' {why}" for name, why in list(passed_over.items())[:5])
        raise InputError(
            f"{path} has no image to denoise: {reasons or 'it has no array of two or more axes'}. Give an "
            "array of real intensities, or a group that holds one."
        )
    images = dict(sorted(images.items(), key=lambda item: natural_order(item[0])))
    if len({image.name for image in images.values()}) < len(images):
        images = {array: replace(image, name=array) for array, image in images.items()}
    return Contents(tree, multiscales, images, passed_over)


def _ome_images(tree: Tree, multiscales: list[Multiscale]) -> tuple[dict[str, Image], dict[str, str]]:
    images, passed_over = {}, {}
    lower = {level.path for multiscale in multiscales for level in multiscale.levels[1:]}
    for multiscale in multiscales:
        node = multiscale.levels[0]
        if why := "holds labels, which are classes" if multiscale.is_label else _why_no_image(tree, node):
            passed_over[node.path] = why
        elif node.path not in lower and node.path not in images:
            images[node.path] = multiscale_image(tree, multiscale)
    if images:
        # Nobody expects the labels of an image to be denoised.
        labels = {multiscale.levels[0].path for multiscale in multiscales if multiscale.is_label}
        passed_over = {path: why for path, why in passed_over.items() if path not in labels}
    listed = lower | {multiscale.levels[0].path for multiscale in multiscales}
    unlisted = [node.path for node in _candidates(tree) if node.path not in listed]
    return images, passed_over | dict.fromkeys(unlisted, "belongs to no OME-Zarr image")


def _variables(tree: Tree) -> tuple[dict[str, Image], dict[str, str]]:
    coordinates = cf.coordinates(tree)
    candidates = [node for node in _candidates(tree) if node.path not in coordinates]
    letters = {node.path: set(cf.letters(tree, node)) for node in candidates}
    gridded = {node.parent for node in candidates if {"Y", "X"} <= letters[node.path]}
    thinnest = {node.path: _shorter_side(tree, node) for node in candidates}
    has_large = any(side >= _SMALLEST_SIDE for side in thinnest.values())
    images, passed_over = {}, {}
    for node in candidates:
        why = _why_no_image(tree, node)
        # An array that was asked for by its own path is taken as it is.
        if node.path and not why:
            has_plane = {"Y", "X"} <= letters[node.path]
            no_plane = len(node.shape) - len(letters[node.path] & {"T", "C"}) < 2
            if no_plane or (not has_plane and node.parent in gridded and all(node.dimensions)):
                why = "does not span Y and X"
            elif not has_plane and has_large and thinnest[node.path] < _SMALLEST_SIDE:
                why = "is shaped like a table or matrix (to denoise it, give its own path)"
            elif cf.is_named_as_classes(node) and ZarrPixels(tree.store, node).dtype.kind != "f":
                why = "is named like a mask or class map (to denoise it, give its own path)"
        if why:
            passed_over[node.path] = why
        else:
            images[node.path] = variable_image(tree, node)
    return images, passed_over


def _shorter_side(tree: Tree, node: Node) -> int:
    axes = find_axes(node.shape, cf.letters(tree, node))
    return min(node.shape[axes.index(letter)] for letter in "YX")


def _candidates(tree: Tree) -> list[Node]:
    """The arrays of two or more axes that are no part of a table or of labels."""
    tables = tuple(
        f"{node.path}/"
        for node in tree.nodes.values()
        if node.name in ("tables", "labels") or node.attributes.get("encoding-type") == "anndata"
    )
    arrays = (node for node in tree.nodes.values() if node.is_array and len(node.shape) >= 2)
    return [node for node in arrays if not node.path.startswith(tables) and "/" not in tables]


def _why_no_image(tree: Tree, node: Node) -> str | None:
    if len(node.shape) < 2 or 0 in node.shape:
        return f"has the shape {node.shape}"
    return cf.why_not_intensities(node, ZarrPixels(tree.store, node).dtype)
