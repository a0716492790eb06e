"""Whether two outputs are the same."""

import hashlib
import os

import tifffile

from pipeline.storage import Place, parse


def digest(path: str | os.PathLike[str] | Place) -> str:
    """Of every stored byte of pixels, at every level. The root's metadata holds timings, and is left out."""
    output, total = parse(path), hashlib.sha256()
    if output.is_folder():
        for key in sorted(key for key, _ in output.walk()):
            total.update(key.encode())
            total.update(b"" if key in ("zarr.json", ".zattrs", ".zmetadata") else (output / key).read())
    else:
        with output.open() as file, tifffile.TiffFile(file, name=output.name) as tiff:
            for level in (level for series in tiff.series for level in series.levels):
                total.update(level.asarray().tobytes())
    return total.hexdigest()
