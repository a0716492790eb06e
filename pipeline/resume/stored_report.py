"""The run report that a finished output holds."""

import json
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from tifffile import TiffFile

from pipeline.errors import InputError
from pipeline.formats.tiff import gdal, record
from pipeline.formats.zarr.record import KEY
from pipeline.job.versions import is_from_newer_release
from pipeline.storage.durable import read_if_present
from pipeline.storage.files import is_file, open_file


def read_report(output: str) -> dict[str, Any] | None:
    """None if nothing is there, or something that this program did not write."""
    try:
        if is_file(output):
            with open_file(output) as file, TiffFile(file, name="output.tif") as tiff:
                items = fromstring(tiff.pages.first.tags[gdal.METADATA].value)
            stored = json.loads(items.findtext(f"Item[@name='{record.NAME}']") or "")
        else:
            stored = json.loads(read_if_present(f"{output}/zarr.json") or "")["attributes"][KEY]
        report = dict(stored["report"])
    except (ValueError, LookupError, TypeError, ParseError):
        return None
    if is_from_newer_release(report):
        raise InputError(f"{output} was written by a newer tiledenoise. Upgrade, or choose another output.")
    return report
