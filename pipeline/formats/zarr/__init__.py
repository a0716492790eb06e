"""Zarr stores, read and written."""

from pipeline.formats.zarr.reader import is_zarr, open_zarr
from pipeline.formats.zarr.writer import check_zarr, write_zarr

__all__ = ["check_zarr", "is_zarr", "open_zarr", "write_zarr"]
