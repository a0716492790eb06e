"""A TIFF, or a set of them, as a Source."""

from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TIFF

from pipeline.errors import InputError
from pipeline.formats.gdal.meaning import Meaning, read_meaning, stated_meaning, with_meaning
from pipeline.formats.gdal.sidecars import Sidecars, find_sidecars
from pipeline.formats.palette import bilevel
from pipeline.formats.portable import Portable
from pipeline.formats.tiff import imagej, ome_xml, record, tags
from pipeline.formats.tiff.mask import page_mask
from pipeline.formats.tiff.ome_series import OmeSet, first_tiff
from pipeline.formats.tiff.pages import Series, damaged, first_page, open_tiff_file, parsing
from pipeline.formats.tiff.pixels import SeriesPixels
from pipeline.formats.tiff.segments import JPEG, JPEG_2000
from pipeline.formats.tiff.series import plain_series
from pipeline.formats.tiff.vendor_series import vendor_series
from pipeline.formats.tiff.vendors import calibration, significant_bits
from pipeline.image import Image, Pixels, Source
from pipeline.image.metadata import Channel, Metadata, fewer_bits
from pipeline.image.overrides import choose_series
from pipeline.storage import Place

_CONVERT = "Convert it first: gdal_translate IN OUT.tif"


def open_tiff(path: Place, series: int | None = None) -> Source:
    """`path` may also be the companion file of an OME-TIFF set."""
    with parsing(path):
        first = first_tiff(path)
        with open_tiff_file(first) as tiff:
            if not tiff.pages:
                raise damaged(path, "it has no pages")
            # Micro-Manager's own index is whole even when it had no time to write its OME-XML, but
            # tifffile finds the other files of such a set only on a local disk.
            ome = first != path or (tiff.is_ome and not (tiff.is_mmstack and path.is_local))
            found, files, omitted = _ome_series(path) if ome else _other_series(path, tiff)
            if not found:
                raise InputError(f"{path} holds no image, only masks or previews. Give the image's own file.")
            images, sidecars = list[Image](), Sidecars()
            for number in choose_series(path, range(len(found)), series):
                try:
                    with first_page(found[number], tiff) as key:
                        stated, masked = stated_meaning(key), found[number].mask is not None
                        # Sidecars describe the one image that GDAL shows.
                        if not images:
                            sidecars = find_sidecars(path, has_mask=masked, is_placed=stated.is_placed)
                        own = Sidecars() if images else sidecars
                        images.append(_image(path, number, tiff, found[number], key, stated, own))
                except InputError as error:
                    if len(found) == 1:
                        raise
                    others = f"This is series {number} of 0 to {len(found) - 1}; --series picks another."
                    raise type(error)(f"{error} {others}") from error
            omitted += tags.not_read(found[0].key)
            if blank := sum(page is None for each in found for page in each.pages):
                omitted.append(f"that {blank} planes were never acquired (they are written as zeros)")
            members = (page.path for each in found for page in each.pages if page)
            files = list(dict.fromkeys([path, *files, *members]))
            return sidecars.added_to(
                Source(
                    path,
                    tuple(images),
                    tuple(files),
                    ome=tiff.is_ome or ome,
                    in_strips=not found[0].key.is_tiled,
                    omitted=tuple(omitted),
                )
            )


def _ome_series(path: Place) -> tuple[list[Series], list[Place], list[str]]:
    ome = OmeSet(path)
    found = [replace(series, mask=ome.mask(series)) for series in ome.series()]
    if not found and ome.files == [path]:
        # A file cut out of a set, or OME-XML that only describes: the pages are still planes.
        with open_tiff_file(path) as tiff:
            return plain_series(path, tiff), [], ["the OME-XML, which lists no planes"]
    omitted = ome_xml.not_read(ome.root)
    if unlisted := ome.unlisted(found):
        omitted.append(f"{unlisted} pages that the OME-XML does not list")
    return found, ome.files, omitted


def _other_series(path: Place, tiff: Any) -> tuple[list[Series], list[Place], list[str]]:
    if known := vendor_series(path, tiff):
        return known[0], [], known[1]
    # The attempt may have left pages in tifffile's cache that borrow the first page's tags.
    with open_tiff_file(path) as fresh:
        return plain_series(path, fresh), [], []


def _image(
    path: Place, number: int, tiff: Any, series: Series, key: Any, stated: Meaning, sidecars: Sidecars
) -> Image:
    for each in {id(page.key): page.key for page in series.pages if page}.values():
        _check_suitable(path, each)
    dtype = np.dtype(key.dtype.name)  # Zarr does not know tifffile's spelling of 64-bit integers.
    meaning = read_meaning(stated, key.samplesperpixel, dtype, sidecars)
    pixels = SeriesPixels(series, meaning.nodata_as(dtype) or 0, for_gis=meaning.georeference is not None)
    if any(item.get("name", "").startswith("INTERNAL_MASK_FLAGS") for item in stated.items):
        raise InputError(f"{path} is the mask of another image, and is read with it. Give that image's file.")
    # LSM calls any channels RGB. Its samples are named C, and those of true colour S.
    samples = key.samplesperpixel if "S" in series.axes or (tiff.is_shaped and "C" in series.axes) else 1
    rgb = key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    opacity = [
        samples - len(key.extrasamples) + index
        for index, role in enumerate(key.extrasamples)
        if role != EXTRASAMPLE.UNSPECIFIED and samples > len(key.extrasamples)
    ]
    image = Image(
        Portable(pixels, _reopen, path, number, "pixels"),
        tuple(map(int, series.shape)),
        dtype,
        series.axes,
        series.name,
        colour=rgb and samples >= 3,
        alpha=opacity[0] if opacity else None,
        read_bytes=pixels.read_bytes,
        axes_are_stated=not (tiff.is_shaped and '"axes"' not in (key.shaped_description or "")),
        metadata=_metadata(path, tiff, series, key, meaning.georeference is not None),
    )
    if series.mask is not None:
        mask, read_bytes = page_mask(image.axes, series.mask)
        valid = Portable(mask, _reopen, path, number, "valid")
        image = replace(image, valid=valid, read_bytes=max(image.read_bytes, read_bytes))
    image = with_meaning(image, meaning, sidecars)
    return replace(image, metadata=record.with_record(path, image.metadata, stated.items, series.shape))


def _reopen(path: Place, number: int, field: str) -> Pixels:
    return getattr(open_tiff(path, number).images[0], field)


def _check_suitable(path: Place, key: Any) -> None:
    if key.dtype is None or isinstance(key.bitspersample, tuple):
        raise InputError(
            f"{path} has samples of {key.bitspersample} bits, of a type that is not read. {_CONVERT}"
        )
    if key.dtype.kind == "b":
        raise bilevel(path)
    if key.dtype.kind == "c":
        raise InputError(
            f"{path} holds complex numbers, whose phase the denoisers would destroy. "
            "Denoise its amplitude: gdal_translate DERIVED_SUBDATASET:AMPLITUDE:IN OUT.tif"
        )
    if key.compression != 1 and key.compression not in TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise InputError(f"{path} uses the compression {name}, which is not read. Export it as a plain TIFF.")
    decoded_to_rgb = (
        key.compression in JPEG | JPEG_2000 and key.planarconfig == 1 and key.samplesperpixel == 3
    )
    if key.photometric not in (0, 1, 2, 3, 5) and not (
        key.photometric == PHOTOMETRIC.YCBCR and decoded_to_rgb
    ):
        name = getattr(key.photometric, "name", key.photometric)
        raise InputError(
            f"{path} holds {name} values, not grey levels, bands or RGB. Convert it to RGB first."
        )


def _metadata(path: Place, tiff: Any, series: Series, key: Any, on_a_map: bool) -> Metadata:
    axes, channels = calibration(tiff, series)
    sizes = dict(zip(series.axes, series.shape, strict=True))
    count = sizes.get("C", 1) * sizes.get("S", 1)
    if len(channels) not in (count, sizes.get("C")):
        channels = ()
    kept = tags.read_tags(path, key)
    if series.ome is not None and (description := series.ome.findtext("{*}Description")):
        kept["description"] = description
    if values := imagej.calibration(tiff):
        kept[imagej.CALIBRATION] = values
        channels = imagej.calibrated(channels or (Channel(),) * count, values)
    if "X" in axes and not on_a_map:
        kept.pop("resolution", None)
    orientation = key.tags.valueof(274, 1)
    return Metadata(
        # On a map, the transform gives the size; the resolution is only for printing.
        axes={} if on_a_map else {letter: axis for letter, axis in axes.items() if letter in sizes},
        channels=channels,
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        min_is_white=key.photometric == PHOTOMETRIC.MINISWHITE and 262 in key.tags,
        tiff=kept,
        significant_bits=fewer_bits(significant_bits(tiff, series), key.dtype),
    )
