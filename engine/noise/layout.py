"""Where the windows of a sample lie in their image."""

from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import SIDE, Blocks, Indices


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    """The lengths of the axes that stack planes, then the height and the width."""
    corners: Indices
    """(windows, 3): each one's plane, top row and left column."""

    @classmethod
    def of_planes(cls, shape: tuple[int, ...]) -> "Layout":
        """Each window is a whole plane."""
        return cls(shape, np.outer(np.arange(np.prod(shape[:-2], dtype=int)), [1, 0, 0]))

    def centres(self, blocks: Blocks) -> Indices:
        """(3, blocks): each one's plane, middle row and middle column."""
        window, top, left = blocks.corners.T
        return self.corners[window].T + np.array([0 * top, top + SIDE // 2, left + SIDE // 2])
