"""The tags that have no field in Metadata, into and out of `Metadata.tiff`."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from pipeline.formats.palette import display_table
from pipeline.formats.tiff.geotiff import Tag
from pipeline.storage import Place

_TEXTS = {
    269: "document name",
    271: "make",
    272: "model",
    285: "page name",
    306: "date",
    315: "artist",
    33432: "copyright",
}
_BLOCKS = {
    700: "XMP",
    34118: "Zeiss SEM settings",
    34675: "ICC profile",
    34680: "FEI SFEG settings",
    34682: "FEI settings",
    34683: "FEI XML",
}
"""Tags that point nowhere else in the file, so their bytes can be copied."""
_NOT_READ = {
    33628: "MetaMorph's acquisition settings",
    34412: "the LSM acquisition settings",
    34665: "the EXIF tags",
    34853: "the GPS tags",
    50839: "ImageJ's notes, overlays and display ranges",
    51123: "Micro-Manager's acquisition settings",
}
_BYTE, _ASCII, _UNDEFINED = 1, 2, 7
_BLOCK_TYPES = {700: _BYTE, 34675: _UNDEFINED}
_DENOISED = "Denoised from: "


def read_tags(path: Place, key: Any) -> dict[str, Any]:
    kept: dict[str, Any] = {
        name: value
        for code, name in _TEXTS.items()
        if isinstance(value := key.tags.valueof(code), str) and value
    }
    file = key.parent.filehandle
    for code, name in _BLOCKS.items():
        if (tag := key.tags.get(code)) is not None:
            file.seek(tag.valueoffset)
            data = file.read(tag.valuebytecount)
            kept[name] = base64.b64encode(data if name == "ICC profile" else data.rstrip(b"\0")).decode()
    # The others describe how the input was laid out, and would mislead a reader of the output.
    if key.description and not (key.is_ome or key.is_imagej or key.is_shaped):
        kept["description"] = key.description.removeprefix(_DENOISED)
    x, y = key.tags.valueof(282), key.tags.valueof(283)
    if x and y and all((*x, *y)) and not (key.is_imagej or (x[0] == x[1] and y[0] == y[1])):
        kept["resolution"] = {"x": x[0] / x[1], "y": y[0] / y[1], "unit": int(key.resolutionunit)}
    if key.photometric == PHOTOMETRIC.PALETTE and key.colormap is not None and not key.parent.is_lsm:
        # Some writers fill the 16-bit entries with 8-bit values.
        palette = key.colormap.T >> (8 if key.colormap.max() > 255 else 0)
        kept["display table"] = display_table(path, palette)
    if key.photometric == PHOTOMETRIC.SEPARATED and key.samplesperpixel >= 4:
        kept["colour space"] = "CMYK"
    if EXTRASAMPLE.ASSOCALPHA in key.extrasamples:
        kept["premultiplied alpha"] = True
    if key.dtype.kind == "u" and key.bitspersample in range(2, 8 * key.dtype.itemsize):
        kept["bit depth"] = key.bitspersample
    return kept


def not_read(key: Any) -> list[str]:
    names = [name for code, name in _NOT_READ.items() if code in key.tags]
    return [*names, "ScanImage's acquisition settings"] if key.is_scanimage else names


def kept_tags(kept: Mapping[str, Any]) -> list[Tag]:
    tags: list[Tag] = [
        (code, "s", 0, kept[name].encode(errors="replace"), True)
        for code, name in _TEXTS.items()
        if name in kept
    ]
    for code, name in _BLOCKS.items():
        if data := base64.b64decode(kept.get(name, "")):
            tags.append((code, _BLOCK_TYPES.get(code, _ASCII), len(data), data, True))
    return tags


def description(kept: Mapping[str, Any]) -> bytes | None:
    """The input's description. Readers tell a vendor's layout by its first words, so ours come first."""
    text = kept.get("description")
    return (_DENOISED + text).encode(errors="replace") if text else None


def colormap(kept: Mapping[str, Any], dtype: np.dtype[Any]) -> Any:
    """The display table as TIFF holds it, if pixels of `dtype` can have one."""
    if "display table" not in kept or dtype not in (np.uint8, np.uint16):
        return None
    colours = np.frombuffer(bytes.fromhex("".join(kept["display table"])), np.uint8).reshape(-1, 3)
    entries = np.minimum(np.arange(256**dtype.itemsize), len(colours) - 1)
    return colours[entries].T.astype(np.uint16) * 257
