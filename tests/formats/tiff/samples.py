"""Small files for the tests, and the two halves of a run without the denoising between."""

import struct

import numpy as np
import rasterio
import zarr
from rasterio.transform import Affine

from pipeline.formats import Target, check_output, open_source, write_output
from pipeline.image.planes import whole
from pipeline.storage import parse

TRANSFORM = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def noise(shape, dtype="u2", seed=0):
    return np.random.default_rng(seed).uniform(1, 120, shape).astype(dtype)


def opened(path, **overrides):
    (image,) = open_source(str(path), **overrides).images
    return image


def pixels_of(image):
    return image.pixels[whole(image)]


def convert(source, output, dtype=None):
    """Writes the source's own pixels to `output`, and returns the warnings."""
    source = source if hasattr(source, "images") else open_source(str(source))
    warnings = check_output(source, target := Target(parse(output), dtype and np.dtype(dtype)))
    staged = [f"{output}.staged{number}" for number in range(len(source.images))]
    for image, path in zip(source.images, staged, strict=True):
        zarr.create_array(path, data=pixels_of(image).astype(dtype or image.dtype), overwrite=True)
    write_output(source, list(map(parse, staged)), target, target.path, {"method": "none"})
    return warnings


def geotiff(path, bands, **options):
    """An open rasterio dataset with `bands` written to it."""
    count, height, width = bands.shape
    options = {"crs": "EPSG:32633", "transform": TRANSFORM, "driver": "GTiff"} | options
    dataset = rasterio.open(path, "w", count=count, height=height, width=width, dtype=bands.dtype, **options)
    dataset.write(bands)
    return dataset


def handmade(path, pages, head=b""):
    """A classic TIFF, for what no library writes. Returns where its directories are.

    A page is its pixel bytes and {code: value}. A value is an integer, or (type, count, bytes).
    """
    data, link, directories = bytearray(b"II*\0\0\0\0\0" + head), 4, []
    for pixels, tags in pages:
        data += bytes(len(data) % 2)
        tags = {259: 1, 262: 1, 273: 0, 279: len(pixels)} | tags
        directories.append(len(data))
        struct.pack_into("<I", data, link, len(data))
        link = len(data) + 2 + 12 * len(tags)
        tags[273] = link + 4
        entries, values = b"", pixels
        for code, value in sorted(tags.items()):
            kind, count, raw = value if isinstance(value, tuple) else (4, 1, struct.pack("<I", value))
            if len(raw) > 4:
                raw, values = struct.pack("<I", link + 4 + len(values)), values + raw
            entries += struct.pack("<HHI4s", code, kind, count, raw)
        data += struct.pack("<H", len(tags)) + entries + bytes(4) + values
    path.write_bytes(data)
    return directories


def grey_page(plane, tags=()):
    height, width = plane.shape
    return plane.tobytes(), {256: width, 257: height, 258: 8 * plane.itemsize, 278: height, **dict(tags)}


def text(value):
    return 2, len(value) + 1, value.encode() + b"\0"
