"""A JPEG 2000, ENVI or VRT file, open in GDAL, and windows of it."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from pipeline.formats.library import read_surely
from pipeline.formats.pieces import Decoder, cells, lengths
from pipeline.image import Box
from pipeline.storage import Place
from pipeline.storage.place import Details

CACHE_BYTES = 2**25

ROOT = "/folder/"
"""What GDAL is told that the folder of a file at a URL is called."""


class _Folder(FileContainer):
    """It keeps a failure, which GDAL would take for absence or damage."""

    def __init__(self, folder: Place) -> None:
        self._folder, self._seen = folder, dict[str, Details | None]()
        self.failure: OSError | None = None

    def _details(self, path: str) -> Details | None:
        if path not in self._seen and path.startswith(ROOT):
            try:
                self._seen[path] = (self._folder / path.removeprefix(ROOT)).details()
            except PermissionError:
                return None
            except OSError as error:
                self.failure = error
        return self._seen.get(path)

    def open(self, path: str, mode: str = "r", **_: Any) -> IO[bytes]:
        if not self.isfile(path):
            raise FileNotFoundError(errno.ENOENT, path)
        return (self._folder / path.removeprefix(ROOT)).open()

    def isfile(self, path: str) -> bool:
        return bool((details := self._details(path)) and not details.is_folder)

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return details.size if (details := self._details(path)) else 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


@contextmanager
def opened(path: Place, driver: str) -> Iterator[Any]:
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio")
    folder = None if isinstance(path, os.PathLike) else _Folder(path.parent)
    name = ROOT + path.name if folder else Path(path.absolute().text)
    # The workers are busy enough, and each of GDAL's threads would hold a block of its own.
    options = {"GDAL_CACHEMAX": CACHE_BYTES, "GDAL_NUM_THREADS": "1", "GDAL_DISABLE_READDIR_ON_OPEN": True}
    try:
        with rasterio.Env(**options), rasterio.open(name, driver=driver, opener=folder) as dataset:
            yield dataset
    except RasterioError as error:
        path.await_details()
        raise ValueError(error.__cause__ or error) from error
    finally:
        if folder and folder.failure:
            raise folder.failure


@dataclass(frozen=True)
class Bands:
    """As (band, y, x). The file is open only during a read, so that threads share nothing."""

    path: Place
    driver: str
    dtype: np.dtype[Any]
    """Boolean for the mask."""

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        def read() -> NDArray[Any]:
            bands, window = list(range(box[0].start + 1, box[0].stop + 1)), Window.from_slices(*box[1:])
            with opened(self.path, self.driver) as dataset:
                if self.dtype == bool:
                    return dataset.read_masks(bands, window=window) > 0
                if len(set(dataset.dtypes)) == 1:
                    return dataset.read(bands, window=window)
                return np.stack([dataset.read(band, window=window) for band in bands], dtype=self.dtype)

        return read_surely(self.path, read)


@dataclass(frozen=True)
class Blocks:
    """Bands whose blocks are dear to decode, and so are kept."""

    bands: Bands
    shape: tuple[int, ...]
    block: tuple[int, int]
    decoder: Decoder

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        result = np.empty(lengths(box), self.bands.dtype)
        for index, inner, part in cells(box[1:], self.block):
            pixels = self.decoder.read(index, partial(self._decode, index), (*inner, box[0]))
            result[:, *part] = np.moveaxis(pixels, -1, 0)
        return result

    def _decode(self, index: tuple[int, ...]) -> NDArray[Any]:
        sides = zip(index, self.block, self.shape[1:], strict=True)
        spans = (slice(at * side, min((at + 1) * side, length)) for at, side, length in sides)
        return np.moveaxis(self.bands[slice(0, self.shape[0]), *spans], 0, -1)
