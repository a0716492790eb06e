"""What a job asks of its output."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.storage import Place


@dataclass(frozen=True)
class Target:
    path: Place
    dtype: np.dtype[Any] | None = None
    """None keeps each image's own."""
    zarr_format: int = 3
    workers: int = 1

    @property
    def is_ome(self) -> bool:
        return self.path.name.lower().endswith((".ome.zarr", ".ome.tif", ".ome.tiff"))
