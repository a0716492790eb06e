"""Whether two outputs are the same."""

import hashlib
import os

import tifffile

from pipeline.formats import open_source
from pipeline.formats.signatures import format_of
from pipeline.image.planes import whole
from pipeline.storage import Place, parse


def digest(path: str | os.PathLike[str] | Place) -> str:
    """Of every stored byte of pixels, at every level. The root's metadata holds timings, and is left out."""
    output, total = parse(path), hashlib.sha256()
    if output.is_folder():
        for key in sorted(key for key, _ in output.walk()):
            total.update(key.encode())
            total.update(b"" if key in ("zarr.json", ".zattrs", ".zmetadata") else (output / key).read())
    elif format_of(output.read(0, 1024)) == "tiff":
        with output.open() as file, tifffile.TiffFile(file, name=output.name) as tiff:
            for level in (level for series in tiff.series for level in series.levels):
                total.update(level.asarray().tobytes())
    else:
        for image in open_source(output).images:
            total.update(image.pixels[whole(image)].tobytes())
    return total.hexdigest()
