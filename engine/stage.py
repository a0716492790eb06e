"""What a method looks like to the schedule: a list of stages, each with a halo."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Planes = NDArray[np.float32]
"""(channels, y, x), finite, within ±1e12, scaled so that the noise has a variance near 1.

Several channels are filtered together, and the first (luminance) guides the matching.
"""

Covariance = NDArray[np.float64]
"""(channels, 2n + 1, 2n + 1): the autocovariance of the noise in `Planes`, with lag 0 in the middle.

White noise of unit variance is `np.ones((channels, 1, 1))`.
"""


@dataclass(frozen=True)
class Tile:
    """The pixels that a stage is asked for, in the coordinates of the whole plane."""

    rows: range
    columns: range
    plane_shape: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)


class Stage(Protocol):
    """One pass over a plane. Serial, free of the GIL, picklable, and blind to how the plane is tiled."""

    @property
    def halo(self) -> int:
        """How far from a pixel the input can affect it."""

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        """Estimate the tile, without its halo.

        `noisy` and `previous` (the estimate of the stage before, or None in the first) cover the tile and
        exactly `halo` pixels on every side. Past the plane's border each is its own symmetric mirror.
        """

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        """An upper bound on what a call allocates for a tile of this size, its result included."""


def checked(planes: Planes, tile: Tile, halo: int) -> Planes:
    """`planes` as the kernels need them. Their loads are unchecked, so a wrong shape must stop here."""
    if planes.shape[1:] != tuple(extent + 2 * halo for extent in tile.shape):
        raise ValueError(f"planes of shape {planes.shape} are not a {tile.shape} tile with a halo of {halo}")
    return np.require(planes, np.float32, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


def window_of(covariance: NDArray[np.float64], radius: int) -> NDArray[np.float64]:
    """One channel's autocovariance at every offset of a search window."""
    reach = len(covariance) // 2
    return np.pad(covariance, radius)[reach : reach + 2 * radius + 1, reach : reach + 2 * radius + 1]
