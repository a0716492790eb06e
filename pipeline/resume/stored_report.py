"""The run report that a finished output holds."""

import json
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from tifffile import TiffFile

from pipeline.errors import InputError
from pipeline.formats.signatures import format_of, read_head
from pipeline.formats.tiff import gdal_tags
from pipeline.formats.writers import flat_report
from pipeline.formats.zarr.record import KEY
from pipeline.formats.zarr.store import InputStore
from pipeline.formats.zarr.tree import read_node
from pipeline.job.versions import is_from_newer_release
from pipeline.storage import Place
from pipeline.storage.place import ABSENT


def read_report(output: Place) -> dict[str, Any] | None:
    """None if nothing is there, or something that this program did not write."""
    try:
        if (head := read_head(output)) is not None and format_of(head) == "tiff":
            with output.open() as file, TiffFile(file, name="output.tif") as tiff:
                items = fromstring(tiff.pages.first.tags[gdal_tags.METADATA].value)
            stored = json.loads(items.findtext(f"Item[@name='{gdal_tags.RECORD}']") or "")
        elif head is not None:
            stored = {"report": flat_report(output, head)}
        else:
            root = read_node(InputStore(output), "")
            stored = root.attributes[KEY] if root else {}
        report = dict(stored["report"])
    except (*ABSENT, ValueError, LookupError, TypeError, ParseError):
        return None
    if is_from_newer_release(report):
        raise InputError(f"{output} was written by a newer tiledenoise. Upgrade, or choose another output.")
    return report
