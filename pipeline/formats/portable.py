"""The pixels of a file, which wait out a dropped mount and are sent to a worker as the way to open them."""

import threading
import uuid
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from numpy.typing import NDArray

from pipeline.image import Box, Pixels
from pipeline.storage import Place
from pipeline.storage.retry import retried

_opening = threading.Lock()


class Portable:
    """An open reader holds locks, a spool and a large index. A worker opens its own, once for a run."""

    def __init__(self, pixels: Pixels | None, reopen: Callable[..., Pixels], path: Place, *rest: Any) -> None:
        self._pixels = pixels
        # A worker outlives a run, and must not serve the next from the index of a file since changed.
        self._recipe = (uuid.uuid4().hex, reopen, (path, *rest))

    def __getstate__(self) -> dict[str, Any]:
        return {"_pixels": None, "_recipe": self._recipe}

    def __getitem__(self, box: Box, /) -> NDArray[Any]:
        return retried(self._recipe[2][0], lambda: self._read(box), was_there=True)

    def _read(self, box: Box) -> NDArray[Any]:
        if self._pixels is None:
            with _opening:
                self._pixels = _reopen(*self._recipe)
        return self._pixels[box]


@lru_cache(maxsize=4)
def _reopen(_token: str, reopen: Callable[..., Pixels], arguments: tuple[Any, ...]) -> Pixels:
    return reopen(*arguments)
