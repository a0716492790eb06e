"""What a method looks like to the schedule: a list of stages, each with a halo."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

Planes = NDArray[np.float32]
"""(channels, y, x), finite, within ±1e12, scaled so that the noise has a variance near 1.

Several channels are filtered together, and the first (luminance) guides the matching.
"""

Stack = NDArray[np.float32]
"""(channels, planes, y, x): `Planes` that follow each other in depth or in time."""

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
    planes: range = range(1)
    depth: int = 1
    """Which planes of a stack of how many."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def planes_within(self, reach: int) -> range:
        return range(max(self.planes.start - reach, 0), min(self.planes.stop + reach, self.depth))

    def first_plane(self, depth_halo: int) -> int:
        """Where the tile's own planes start among `planes_within` that halo."""
        return self.planes.start - self.planes_within(depth_halo).start


class StackNoise(NamedTuple):
    covariance: Covariance
    """Within a plane."""
    shared: tuple[float, ...] = ()
    """Its correlation between planes 1, 2, ... apart. The last value holds for all that lie further."""

    def between(self, apart: Any) -> NDArray[np.float64]:
        return np.array([1, *(self.shared or [0])], float).take(np.abs(apart), mode="clip")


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


class StackStage(Protocol):
    """The same for a stack. The schedule runs only these, and `EachPlane` makes one of any `Stage`."""

    @property
    def halo(self) -> int: ...

    @property
    def depth_halo(self) -> int:
        """From how many planes away the input can affect a pixel."""

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        """The inputs cover `tile.planes_within(depth_halo)`.

        They are not mirrored past the stack's ends: a plane's mirror image has the very same noise, so it
        would be the best match and remove none.
        """

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int: ...


@dataclass(frozen=True)
class EachPlane:
    stage: Stage
    depth_halo = 0

    @property
    def halo(self) -> int:
        return self.stage.halo

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        estimates = [
            self.stage(noisy[:, z], None if previous is None else previous[:, z], tile, noise.covariance)
            for z in range(noisy.shape[1])
        ]
        return estimates[0][:, None] if len(estimates) == 1 else np.stack(estimates, axis=1)

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int:
        return self.stage.working_bytes(channels, height, width) + 8 * channels * (depth - 1) * height * width


def for_stacks(stage: Stage | StackStage) -> StackStage:
    return cast(StackStage, stage) if hasattr(stage, "on_stack") else EachPlane(stage)


def on_plane(
    stage: StackStage, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance
) -> Planes:
    """A plane is a stack of depth 1. As the `__call__` of a `StackStage`, this makes it a `Stage`."""
    alone, earlier = (
        Tile(tile.rows, tile.columns, tile.plane_shape),
        None if previous is None else previous[:, None],
    )
    return stage.on_stack(noisy[:, None], earlier, alone, StackNoise(covariance))[:, 0]


def checked(planes: Planes, tile: Tile, halo: int, depth_halo: int | None = None) -> Planes:
    """`planes` as the kernels need them. Their loads are unchecked, so a wrong shape must stop here."""
    depth = () if depth_halo is None else (len(tile.planes_within(depth_halo)),)
    if planes.shape[1:] != (*depth, *(extent + 2 * halo for extent in tile.shape)):
        raise ValueError(f"planes of shape {planes.shape} are not a {tile.shape} tile with a halo of {halo}")
    return np.require(planes, np.float32, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])


def window_of(covariance: NDArray[np.float64], radius: int) -> NDArray[np.float64]:
    """One channel's autocovariance at every offset of a search window."""
    reach = len(covariance) // 2
    return np.pad(covariance, radius)[reach : reach + 2 * radius + 1, reach : reach + 2 * radius + 1]
