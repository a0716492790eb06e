"""Images from any format as OME-Zarr, each with a pyramid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from pipeline.formats.pyramid import mask_image, pyramid
from pipeline.formats.zarr import cf
from pipeline.formats.zarr.arrange import arranged
from pipeline.formats.zarr.members import OME_XML
from pipeline.formats.zarr.ngff import AXIS_TYPES, VERSION, halved_dataset, xml_pixel_type
from pipeline.formats.zarr.omero import omero
from pipeline.formats.zarr.output import Output
from pipeline.formats.zarr.pixels import open_pixels
from pipeline.formats.zarr.record import LABEL_MASK, describe, record
from pipeline.formats.zarr.store import join
from pipeline.image import Image
from pipeline.image.metadata import Axis
from pipeline.storage import Place


def write_ome(
    images: Sequence[Image], staged: Sequence[Place], output: Output, report: Mapping[str, Any]
) -> None:
    """One image is the root. Several are numbered groups, in the layout of bioformats2raw."""
    if len(images) == 1:
        _write_image(images[0], staged[0], output, "", report)
        return
    series = [str(number) for number in range(len(images))]
    written = [
        _write_image(image, array, output, path, None)
        for image, array, path in zip(images, staged, series, strict=True)
    ]
    output.group("", _ome({"bioformats2raw.layout": 3}) | record(report, None))
    output.group("OME", _ome({"series": series}))
    output.write(OME_XML, _index_xml(written))


def _write_image(
    image: Image, staged: Place, output: Output, path: str, report: Mapping[str, Any] | None
) -> Image:
    pixels = open_pixels(staged)
    image = arranged(replace(image, pixels=pixels, dtype=pixels.dtype))
    if image.pixels is pixels:
        output.link_array(image, staged, join(path, "0"))
    else:
        image = replace(image, pixels=output.store(image, join(path, "0")))
    label = join(path, LABEL_MASK.rpartition("/")[0])
    levels = [image, *pyramid(image, output.store, path, masks=label)]
    names = list(image.axes.lower())
    for number in range(len(levels)):
        output.array(join(path, str(number)), cf.array_attributes(image, image.dtype), names)
    multiscale = _multiscale(image, len(levels))
    attributes = _ome({"multiscales": [multiscale], "omero": omero(levels[-1])})
    output.group(path, attributes | record(report, describe(image, LABEL_MASK)))
    if image.valid is not None:
        output.store(mask_image(image), join(path, LABEL_MASK))
        for number in range(len(levels)):
            output.array(join(label, str(number)), {}, names)
        folder, _, name = label.rpartition("/")
        as_label = multiscale | {"name": name, "type": "max"}
        output.group(label, _ome({"multiscales": [as_label], "image-label": {"source": {"image": "../../"}}}))
        output.group(folder, _ome({"labels": [name]}))
    return image


def _ome(metadata: dict[str, Any]) -> dict[str, Any]:
    return {"ome": {"version": VERSION, **metadata}}


def _multiscale(image: Image, count: int) -> dict[str, Any]:
    known = [image.metadata.axes.get(letter, Axis()) for letter in image.axes]
    axes = [
        {"name": letter.lower(), "type": AXIS_TYPES[letter]}
        | ({"unit": axis.unit} if axis.unit and axis.spacing and letter != "C" else {})
        for letter, axis in zip(image.axes, known, strict=True)
    ]
    scale, origin = [axis.spacing or 1.0 for axis in known], [axis.origin or 0.0 for axis in known]
    datasets = [halved_dataset(str(number), image.axes, scale, origin, number) for number in range(count)]
    return {"name": image.name or "image", "axes": axes, "datasets": datasets, "type": "mean"}


def _index_xml(images: Sequence[Image]) -> bytes:
    """The OME-XML from which readers learn what images there are."""
    root = ElementTree.Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06")
    for number, image in enumerate(images):
        lengths = dict(zip(image.axes, image.shape, strict=True))
        name = "".join(filter(str.isprintable, image.name))
        pixels = ElementTree.SubElement(
            ElementTree.SubElement(root, "Image", ID=f"Image:{number}", Name=name),
            "Pixels",
            {f"Size{letter}": str(lengths.get(letter, 1)) for letter in "XYZCT"},
            ID=f"Pixels:{number}",
            DimensionOrder="XYZCT",
            Type=xml_pixel_type(image.dtype),
        )
        ElementTree.SubElement(pixels, "MetadataOnly")
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
