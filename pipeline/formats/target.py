"""What a job asks of its output."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.image import Box
from pipeline.storage import Place

Work = Callable[[Box], None]
"""Makes one part of an output. It can be pickled, and repeated, even at the same time."""


@dataclass(frozen=True)
class Tasks:
    """How a writer has the parts of a large output made: side by side, and so that a later run finds them."""

    folder: Place
    """It outlasts a run, and is new for each version of the input and the settings.

    A task writes nowhere else, and reads nothing of the output, as it may outlive its run.
    """
    run: Callable[[Work, Iterable[Box]], None]
    """Returns when all are done."""

    def make(self, work: Work, boxes: Iterable[Box], folder: Place) -> None:
        """Run the work for each box that has no `part_file` in the folder yet. It writes that file last."""
        done = set(folder.names())
        self.run(work, (box for box in boxes if part_file(folder, box).name not in done))


def part_file(folder: Place, box: Box) -> Place:
    return folder / "_".join(f"{span.start}-{span.stop}" for span in box)


@dataclass(frozen=True)
class Target:
    path: Place
    dtype: np.dtype[Any] | None = None
    """None keeps each image's own."""
    zarr_format: int = 3
    workers: int = 1
    tasks: Tasks | None = None
    """Without them, the writer makes everything itself."""

    @property
    def is_ome(self) -> bool:
        return self.path.name.lower().endswith((".ome.zarr", ".ome.tif", ".ome.tiff"))
