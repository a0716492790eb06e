"""Telling files that have arrived from those that are still being copied."""

import math
import time
from collections.abc import Iterable, Sequence

from pipeline.storage import Place


class Watch:
    """Of files and folders, from now on. Many can be begun at once, and then their waits overlap."""

    def __init__(self, paths: Sequence[Place], seconds: float) -> None:
        self._paths = paths if seconds else ()
        self._state, changed = _survey(self._paths)
        # The wait is never longer than `seconds`, however far ahead the storage's clock runs.
        self._end = time.monotonic() + seconds - max(time.time() - changed, 0)

    def has_changed(self) -> bool:
        return _survey(self._paths)[0] != self._state

    def has_settled(self) -> bool:
        """Whether they go the seconds without a change. Younger ones are waited for."""
        pause = 0.5
        while not self.has_changed():
            if (left := self._end - time.monotonic()) <= 0:
                return True
            time.sleep(min(pause, left))
            pause *= 2  # A live copy shows at once, and listing a large store is slow.
        return False


def _survey(paths: Iterable[Place]) -> tuple[int, float]:
    """A number that changes with any of the files, and the time of the last change."""
    state, last = 0, 0.0
    for path in paths:
        own = path.details()
        found = [("", own)] if own and (path.is_local or not own.is_folder) else []
        for key, details in (*found, *(path.walk() if own and own.is_folder else ())):
            state = hash((state, key, details))
            # Without a time, a file counts as new and is watched.
            last = max(last, details.changed or math.inf)
    return state, last
