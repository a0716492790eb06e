"""How a run tells what it is doing."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """For calls from Python: silent, but for warnings and for `listener`, which is told the share done."""

    def __init__(self, listener: Callable[[float], object] | None = None) -> None:
        self._listener = listener or (lambda share: None)

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)

    @contextmanager
    def counting(self, total: float) -> Iterator[Callable[[float], object]]:
        """Yield a function to call with the megapixels just done, which add up to `total`."""
        done = 0.0

        def advance(megapixels: float) -> None:
            nonlocal done
            done += megapixels
            # Rounding may leave the sum to either side of the total.
            if done < total and not math.isclose(done, total):
                self._listener(done / total)

        self._listener(0.0)
        yield advance
        self._listener(1.0)
