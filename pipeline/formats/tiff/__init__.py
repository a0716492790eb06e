"""TIFF and the formats built on it, read and written."""

from pipeline.formats.tiff.check import check_tiff
from pipeline.formats.tiff.reader import open_tiff
from pipeline.formats.tiff.writer import write_tiff

__all__ = ["check_tiff", "open_tiff", "write_tiff"]
