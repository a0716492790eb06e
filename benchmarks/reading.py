"""A job's windows of a GeoTIFF, by us and by GDAL: `python -m benchmarks.reading FOLDER`."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from pipeline.formats import open_source
from pipeline.image import boxes

_LAYOUTS: dict[str, tuple[tuple[int, int, int], str, dict[str, Any]]] = {
    "Deflate tiles": ((1, 4096, 8192), "uint16", {"tiled": True, "compress": "deflate", "predictor": 2}),
    "JPEG tiles": ((3, 4096, 4096), "uint8", {"tiled": True, "compress": "jpeg", "photometric": "ycbcr"}),
    "LERC tiles": ((1, 4096, 4096), "float32", {"tiled": True, "compress": "lerc"}),
    "Wide Zstandard strips": ((1, 2048, 24576), "uint16", {"compress": "zstd"}),
    "Wide raw strips": ((1, 2048, 24576), "uint16", {}),
}
_CACHE_BYTES = 2**26
"""By default GDAL keeps up to 5% of the machine's memory, which is not flat."""


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print("| Layout | Ours | GDAL |\n|---|---|---|")
    for name, ((count, height, width), dtype, options) in _LAYOUTS.items():
        path, grid = folder / "scene.tif", rasterio.Affine(10, 0, 0, 0, -10, 0)
        with rasterio.open(
            path, "w", "GTiff", width, height, count, "EPSG:32633", grid, dtype, **options
        ) as file:
            file.write(np.random.default_rng(0).normal(100, 8, (count, height, width)).astype(dtype))
        ours, gdal = _seconds_to_read(path, count, (height, width))
        print(f"| {name} | {ours:.2f} s | {gdal:.2f} s |")
        path.unlink()


def _seconds_to_read(path: Path, count: int, plane: tuple[int, int]) -> tuple[float, float]:
    """The noise sample's windows, and then the regions."""
    corners = np.random.default_rng(0).integers(np.subtract(plane, 64), size=(256, 2))
    windows = [*((slice(y, y + 64), slice(x, x + 64)) for y, x in corners), *boxes(plane, (2048, 2048))]

    def seconds(read: Callable[[slice, slice], object]) -> float:
        started = time.perf_counter()
        for rows, columns in windows:
            read(rows, columns)
        return time.perf_counter() - started

    (image,) = open_source(str(path)).images
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), rasterio.open(path) as dataset:
        return (
            seconds(lambda y, x: image.pixels[(y, x, slice(0, count))[: len(image.shape)]]),
            seconds(lambda y, x: dataset.read(window=((y.start, y.stop), (x.start, x.stop)))),
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
