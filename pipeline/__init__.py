"""BM3D and non-local means for images of any size. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from pipeline.errors import InputError
from pipeline.job.versions import RELEASE

if TYPE_CHECKING:
    from pipeline.api import denoise, denoise_file, estimate_noise

__all__ = ["InputError", "denoise", "denoise_file", "estimate_noise"]
__version__ = RELEASE


def __getattr__(name: str) -> Any:
    """Load the functions on first use, as dask, Numba and zarr take a second or two to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pipeline import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
