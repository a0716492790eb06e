"""A group written again in its own structure, with its images denoised."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pipeline.formats.pyramid import halved, halvings, reduced
from pipeline.formats.zarr import cf, ngff
from pipeline.formats.zarr.array_writer import write_array
from pipeline.formats.zarr.copies import check_copy, copy_array, retyped_xml
from pipeline.formats.zarr.for_gdal import gdal_crs
from pipeline.formats.zarr.members import OME_XML
from pipeline.formats.zarr.ngff import Multiscale
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.reader import Contents, read_contents
from pipeline.formats.zarr.record import KEY, read_description, record
from pipeline.formats.zarr.store import join
from pipeline.formats.zarr.tree import Node
from pipeline.formats.zarr.valid_range import place_within_range
from pipeline.image import Image, Source
from pipeline.storage import Place


@dataclass(frozen=True)
class _Part:
    """What of the input goes to the output: all, or the one image that was chosen from a collection."""

    contents: Contents
    images: dict[str, Image]
    """To denoise, by the array's path, in the source's order."""
    root: str

    def holds(self, path: str) -> bool:
        return not self.root or f"{path}/".startswith(f"{self.root}/")

    def target(self, path: str) -> str:
        return path.removeprefix(self.root).lstrip("/")

    def nodes(self, *, arrays: bool) -> list[Node]:
        nodes = self.contents.tree.nodes.values()
        return [node for node in nodes if node.is_array == arrays and self.holds(node.path)]


def _part(source: Source) -> _Part:
    contents = read_contents(source.path)
    paths = {image.name: path for path, image in contents.images.items()}
    images = {paths[image.name]: image for image in source.images}
    groups = {each.group.path for each in contents.multiscales if each.levels[0].path in images}
    return _Part(contents, images, groups.pop() if len(groups) == 1 and len(images) < len(paths) else "")


def check_group(source: Source, zarr_format: int) -> list[str]:
    part = _part(source)
    for node in part.nodes(arrays=True):
        check_copy(part.contents.tree.store, node, zarr_format)
    unchosen = {path: "was not chosen" for path in part.contents.images if path not in part.images}
    copied = {path: why for path, why in (unchosen | part.contents.passed_over).items() if part.holds(path)}
    return [f"'{path}' {why}, so it is copied, not denoised." for path, why in copied.items()]


def write_group(
    source: Source, staged: Sequence[Place], output: Output, report: Mapping[str, Any], *, pyramids: bool
) -> None:
    """With `pyramids`, an OME-Zarr image of one level gets more."""
    part = _part(source)
    store, multiscales = part.contents.tree.store, part.contents.multiscales
    names = {level.path: each.dimensions for each in multiscales for level in each.levels}
    written: dict[str, Image] = {}
    for (path, image), array in zip(part.images.items(), staged, strict=True):
        node, target = part.contents.tree.nodes[path], part.target(path)
        if KEY in node.attributes:
            write_array(image, array, output, target, None)
        else:
            place_within_range(image, array, output, target)
            written[path] = _settle(image, output, target, names.get(path) or node.dimensions)
    entries: dict[str, list[dict[str, Any]]] = {}
    for each in multiscales:
        entry = (
            _rebuild(part, each, written, output, pyramids) if each.levels[0].path in written else each.entry
        )
        entries.setdefault(each.group.path, []).append(entry)
    for node in part.nodes(arrays=True):
        if node.path not in written and node.path not in part.images:
            copy_array(store, node, output, part.target(node.path), names.get(node.path))
    for node in part.nodes(arrays=False):
        attributes = ngff.upgraded(node, entries.get(node.path)) if multiscales else node.attributes
        if node.path == part.root:
            attributes = attributes | record(report, read_description(store, node))
        output.group(
            part.target(node.path), attributes, consolidated=node.path in part.contents.tree.consolidated
        )
    retyped = {
        written[path].dtype
        for path, image in part.images.items()
        if written.get(path, image).dtype != image.dtype
    }
    for key in filter(part.holds, part.contents.tree.extras):
        if retyped and key == OME_XML:
            output.write(key, retyped_xml(store.read(key) or b"", *retyped))
        else:
            output.write(part.target(key), store.root / key)


def _settle(image: Image, output: Output, target: str, names: Sequence[str | None]) -> Image:
    """Give the array at `target` the metadata of `image`, and return it as that image."""
    pixels = output.pixels(target)
    output.array(target, cf.array_attributes(image, pixels.dtype) | gdal_crs(image, output), names)
    return replace(image, pixels=pixels, dtype=pixels.dtype)


def _rebuild(
    part: _Part, multiscale: Multiscale, written: dict[str, Image], output: Output, pyramids: bool
) -> dict[str, Any]:
    """Make each lower level from the one above, in the shape that it had. Returns the new metadata."""

    def store(level: Image, path: str, attributes: Mapping[str, Any]) -> Image:
        output.store(level, part.target(path))
        level = replace(level, metadata=replace(level.metadata, zarr=cf.other_attributes(attributes)))
        return _settle(level, output, part.target(path), multiscale.dimensions)

    image, group = written[multiscale.levels[0].path], multiscale.group.path
    for number, node in enumerate(multiscale.levels[1:], 1):
        if node.path not in written:
            factors = map(_factor, image.shape, node.shape, *multiscale.scales[number - 1 : number + 1])
            written[node.path] = store(reduced(image, node.shape, list(factors)), node.path, node.attributes)
        image = written[node.path]
    datasets = list(multiscale.entry["datasets"])
    # Labels must have as many levels as their image, and they are only copied.
    if pyramids and len(datasets) == 1 and join(group, "labels") not in part.contents.tree.nodes:
        scale, origin = ngff.placement(len(image.shape), datasets[0])
        for number in range(1, halvings(image) + 1):
            name = str(number)
            while join(group, name) in part.contents.tree.nodes or join(group, name) in written:
                name += "_"
            image = written[join(group, name)] = store(halved(image), join(group, name), {})
            datasets.append(ngff.halved_dataset(name, image.axes, scale, origin, number))
        datasets[0] = ngff.halved_dataset(datasets[0]["path"], image.axes, scale, origin, 0)
    # `metadata` tells of the software that made the former levels.
    entry = {key: value for key, value in multiscale.entry.items() if key != "metadata" or len(datasets) == 1}
    return entry | {"datasets": datasets, "type": "mean"}


def _factor(upper: int, lower: int, upper_scale: float, lower_scale: float) -> float:
    """How many pixels of a level go to one of the next. Programs round the lengths either way."""
    for whole in (round(lower_scale / upper_scale) if upper_scale else 0, round(upper / lower)):
        if whole > 0 and abs(upper / whole - lower) < 1:
            return whole
    return upper / lower
