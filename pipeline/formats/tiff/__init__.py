"""TIFF and the formats built on it, read and written."""
