"""A compact index of where a TIFF page's strips or tiles lie."""

import errno
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage

from pipeline.errors import InputError
from pipeline.storage import Place

LERC_PARAMETERS = 50674

_DAMAGE = re.compile(
    r"invalid page offset|invalid offset to|invalid value offset \d\d|corrupted tag|"
    r"ImageJ series metadata invalid or corrupted|circular reference|failed to read \d"
)


@dataclass(frozen=True, slots=True)
class Page:
    path: Place
    directory: int
    """Where its tags are."""
    key: TiffPage
    """A page that is laid out and encoded as this one is."""
    offsets: NDArray[np.int64]
    counts: NDArray[np.int64]
    """Bytes in each segment; 0 where a sparse file leaves it out."""
    whole: bool = False
    """The pixels are plain, in one run from the only offset."""
    jpeg_tables: bytes | None = None


@dataclass(frozen=True)
class Series:
    """Pages that make one image."""

    pages: list[Page | None]
    """None for a plane that was never acquired."""
    shape: tuple[int, ...]
    axes: str
    name: str = ""
    ome: Any = None
    """The OME-XML `Image` element that describes it."""
    mask: Page | None = None

    @property
    def key(self) -> Any:
        return next(page.key for page in self.pages if page)


def damaged(path: Place, reason: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({reason}). Copy or export it again.")


@contextmanager
def parsing(path: Place) -> Iterator[None]:
    """Turns tifffile's complaints into one refusal. It logs most damage and goes on with what is left."""
    thread, complaints = threading.get_ident(), []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", module="tifffile")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Storage that fails may work the next time. But a wild offset is the file's own fault.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise damaged(path, error) from error
    finally:
        logger.removeFilter(collect)
    for complaint in complaints:
        if _DAMAGE.search(complaint):
            raise damaged(path, re.sub(r"<[^>]*> ?", "", complaint))


@contextmanager
def open_tiff_file(path: Place) -> Iterator[Any]:
    if path.is_local:
        # By name, so that tifffile can find the other files of a vendor's set.
        with TiffFile(path.text) as tiff:
            yield tiff
    else:
        with path.open() as file, TiffFile(file, name=path.name) as tiff:
            yield tiff


def walk(path: Place, tiff: Any, keys: dict[int, TiffPage] | None = None) -> Iterator[tuple[Any, Page]]:
    """Every page with its index, one at a time: tifffile's own lists take 80 bytes for each strip."""
    tiff.pages.cache = tiff.pages.useframes = False
    keys = {} if keys is None else keys
    seen = set()
    for page in tiff.pages:
        page = page.aspage()
        if page.offset in seen:
            raise damaged(path, "its pages form a loop")
        seen.add(page.offset)
        yield page, index_page(path, page, keys.setdefault(page.hash, page))


def segment_shape(key: Any) -> tuple[int, int, int]:
    """Depth, height and width."""
    return (
        (key.tiledepth, key.tilelength, key.tilewidth)
        if key.is_tiled
        else (1, key.rowsperstrip, key.imagewidth)
    )


def index_page(path: Place, page: Any, key: Any) -> Page:
    """Refuses a page whose pixels are not all in the file."""
    if 0 in key.shaped or 0 in segment_shape(key):
        raise damaged(path, "a page has no pixels")
    grid = (-(-size // step) for size, step in zip(key.shaped[1:4], segment_shape(key), strict=True))
    expected = key.shaped[0] * math.prod(grid)
    offsets, counts = np.array(page.dataoffsets, np.int64), np.array(page.databytecounts, np.int64)
    size = page.parent.filehandle.size
    if key.is_final and key.dtype is not None and not key.is_tiled and offsets.size and offsets[0]:
        # Some writers give one strip whatever RowsPerStrip says, or no byte count.
        one_strip = offsets.size == counts.size == 1 and (
            counts[0] >= key.nbytes or (expected, counts[0]) == (1, 0)
        )
        if one_strip or (counts.sum() == key.nbytes and np.array_equal(np.diff(offsets), counts[:-1])):
            return whole_page(path, page.offset, key, int(offsets[0]), size)
    if min(offsets.size, counts.size) < expected:
        raise damaged(
            path, f"a page of {key.imagelength} × {key.imagewidth} pixels lists too few strips or tiles"
        )
    offsets, counts = offsets[:expected], np.where(offsets[:expected] > 0, counts[:expected], 0)
    if key.compression == 1 and counts.all() and isinstance(key.bitspersample, int) and not key.is_subsampled:
        needed = key.size * key.bitspersample // 8
        if counts.sum() < needed:
            raise damaged(path, f"a page that needs {needed:,} bytes lists {counts.sum():,}")
    _check_end(path, int((offsets + counts)[counts > 0].max(initial=0)), size)
    # The decoders ask for these, which can only be found while the file is open.
    _ = key.is_jfif, key.tags.valueof(LERC_PARAMETERS)
    return Page(path, page.offset, key, offsets, counts, jpeg_tables=page.jpegtables)


def whole_page(path: Place, directory: int, key: Any, offset: int, file_size: int) -> Page:
    _check_end(path, offset + key.nbytes, file_size)
    return Page(path, directory, key, np.array([offset]), np.array([key.nbytes]), whole=True)


def _check_end(path: Place, end: int, file_size: int) -> None:
    if end > file_size:
        raise damaged(path, f"it has {file_size:,} bytes, and its pixels need at least {end:,}")


@contextmanager
def first_page(series: Series, tiff: Any) -> Iterator[Any]:
    """The series' own first page, with its file open. Its key may be another series' page."""
    first = next(page for page in series.pages if page)
    if first.key.parent is tiff and first.key.offset == first.directory and first.path.name == tiff.filename:
        yield first.key
        return
    with open_tiff_file(first.path) as other:
        other.filehandle.seek(first.directory)
        yield TiffPage(other, 0)
