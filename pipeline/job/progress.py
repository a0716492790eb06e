"""How a run tells what it is doing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """For calls from Python: silent, but for warnings."""

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)

    @contextmanager
    def counting(self, total: float) -> Iterator[Callable[[float], object]]:
        """Yield a function to call with the megapixels just done, which add up to `total`."""
        yield lambda megapixels: None
