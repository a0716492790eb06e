"""BigDataViewer: a volume for each time and setup. Setups that differ only in channel are one image."""

import re
from collections import defaultdict
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats.hdf5.pixels import linked_files, opened, text, volumes_image
from pipeline.formats.series import source_of, step
from pipeline.formats.suffixes import natural_order
from pipeline.image import Source
from pipeline.image.metadata import Axis, Channel, Metadata
from pipeline.storage import Place

_SETUPS = "SequenceDescription/ViewSetups"


def is_bdv(root: Any) -> bool:
    return bool(_members(root, "t")) and any(f"{setup}/resolutions" in root for setup in _members(root, "s"))


def open_bdv_xml(path: Place, series: int | None = None) -> Source:
    name = fromstring(path.read()).findtext("SequenceDescription/ImageLoader/hdf5")
    if not name:
        raise InputError(f"{path} describes BigDataViewer images that are not in HDF5. Give their own path.")
    if not (volume := path.beside(name.strip())).is_file():
        raise IncompleteSetError(f"{path} describes {volume.name}, which is missing. Put it beside it.")
    with opened(volume) as root:
        return _source(path, volume, root, path, series)


def open_bdv(path: Place, root: Any, series: int | None) -> Source:
    xml = path.parent / f"{path.name.rpartition('.')[0]}.xml"
    return _source(path, path, root, xml if path.parent.holding([xml.name]) else None, series)


def _members(root: Any, letter: str) -> list[str]:
    return sorted((key for key in root if re.fullmatch(rf"{letter}\d\d+", key)), key=natural_order)


def _source(path: Place, volume: Place, root: Any, xml: Place | None, series: int | None) -> Source:
    tree = fromstring(xml.read()) if xml else Element("SpimData")
    described = {int(each.findtext("id") or 0): each for each in tree.findall(f"{_SETUPS}/ViewSetup")}
    groups, files = defaultdict(list), [volume, *filter(None, [xml])]
    for setup in _members(root, "s"):
        names = [f"{time}/{setup}/0/cells" for time in _members(root, "t")]
        if datasets := [root[name] for name in names if name in root]:
            files += [file for dataset in datasets for file in linked_files(volume, root, dataset)]
            own = described.get(int(setup[1:]), Element("ViewSetup"))
            # Without the XML nothing says which setups belong together.
            others = tuple((a.tag, a.text) for a in own.findall("attributes/*") if a.tag != "channel")
            view = others if own.find("attributes/channel") is not None else setup
            key = view, datasets[0].shape, _dtype(root[setup], datasets[0]), _steps(own)
            groups[key].append((setup, own, [name if name in root else None for name in names]))
    images = []
    for (_, shape, dtype, steps), members in groups.items():
        setups, owns, volumes = zip(*members, strict=True)
        metadata = Metadata(channels=tuple(_channel(tree, own) for own in owns))
        by_time, name = list(zip(*volumes, strict=True)), setups[0] if len(groups) > 1 else ""
        images.append(volumes_image(volume, by_time, shape, dtype, (Axis(), Axis(), *steps), metadata, name))
    affines = [np.reshape((each.text or "").split(), (3, 4)).astype(float) for each in tree.iter("affine")]
    is_registered = any((affine * (1 - np.eye(3, 4))).any() for affine in affines)
    return source_of(path, images, series, files=files, omitted=["the views' registrations"] * is_registered)


def _dtype(setup: Any, dataset: Any) -> np.dtype[Any]:
    """Java has no unsigned types, so a setup that states none holds uint16 as int16."""
    stored = dataset.dtype.newbyteorder("=")
    return np.dtype(text(setup.attrs.get("dataType")) or ("uint16" if stored == np.int16 else stored))


def _steps(setup: Element) -> tuple[Axis, ...]:
    sizes = (setup.findtext("voxelSize/size") or "0 0 0").split()
    return tuple(step(float(size), setup.findtext("voxelSize/unit")) for size in reversed(sizes))


def _channel(tree: Element, setup: Element) -> Channel:
    named = f"{_SETUPS}/Attributes/Channel[id='{(setup.findtext('attributes/channel') or '').strip()}']/name"
    return Channel(tree.findtext(named) or setup.findtext("name"))
