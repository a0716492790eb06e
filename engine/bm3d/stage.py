"""One stage of BM3D on a tile: group, filter, aggregate."""

from dataclasses import dataclass

import numpy as np

from engine.bm3d.aggregation import STRIP
from engine.bm3d.filtering import filter_groups
from engine.bm3d.groups import PATCH, Groups
from engine.bm3d.matching import Guide, match
from engine.bm3d.probability import group_probabilities
from engine.bm3d.shrinkage import shrinkage_for
from engine.bm3d.transforms import TRANSFORMS
from engine.stage import Covariance, Planes, Tile, checked, window_of


@dataclass(frozen=True)
class Bm3dStage:
    """Hard thresholding when it runs first, and Wiener filtering when it is given an earlier estimate."""

    search_radius: int
    step: int
    group_size: int
    match_threshold: float
    transform: str
    group_transform: str
    noise_multiple: float
    """Coefficients are shrunk against this many σ."""
    chroma_strength: float
    """And this many times more in every channel but the first."""
    chessboard: bool = False
    """Whether the first channel, like the others, is filtered at every other reference alone."""
    grid_shift: int = 0
    probabilistic: bool = False
    sharpness: float = 0.0
    noisy_share: float = 0.0
    """Patches are matched on a blend of the earlier estimate and this much of the noisy image."""

    @property
    def halo(self) -> int:
        # A pixel gets patches from references a radius away, which look a radius further.
        return 2 * self.search_radius + PATCH - 1

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        noisy = checked(noisy, tile, self.halo)
        previous = None if previous is None else checked(previous, tile, self.halo)
        share = 1.0 if previous is None else self.noisy_share
        guide = Guide(noisy[0], (noisy if previous is None else previous)[0], np.float32(share))

        # Neighbours that share their noise look more alike than they are. The handicap takes that back.
        shared_noise = np.maximum(window_of(covariance[0], self.search_radius), 0)
        groups = match(
            guide,
            self._references(tile.rows, tile.plane_shape[0]),
            self._references(tile.columns, tile.plane_shape[1]),
            self.group_size,
            self.match_threshold * shared_noise.max(),
            handicap=2 * share**2 * shared_noise,
        )

        if self.probabilistic:
            groups = groups._replace(weights=group_probabilities(noisy[0], groups, covariance[0]))

        estimate = np.empty((len(noisy), *tile.shape), np.float32)
        for channel in range(len(noisy)):
            if channel == (0 if self.chessboard else 1):  # This channel and all later ones use half.
                groups = self._every_other(groups, tile)
            multiple = self.noise_multiple * (self.chroma_strength if channel else 1)
            filter_groups(
                noisy[channel],
                None if previous is None else previous[channel],
                groups,
                tile.columns.start - self.halo,
                (self.transform, self.group_transform),
                shrinkage_for(TRANSFORMS[self.transform], covariance[channel], multiple, self.sharpness),
                estimate[channel],
            )
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        # Copies of both inputs, the estimate, and for each group its members and weight.
        planes = 3 * channels + (self.group_size / 2 + 2) / self.step**2
        window = 2 * self.halo
        rings = 64 * window * (STRIP + 2 * window)
        return int(4 * (height + window) * (planes * (width + window) + 2 * STRIP + window)) + rings

    def _every_other(self, groups: Groups, tile: Tile) -> Groups:
        """The groups on the black squares of a chessboard, unless they would leave pixels uncovered."""
        if self.step > PATCH // 2:
            return groups
        rows, columns = (
            (corners + span.start - self.halo) // self.step
            for corners, span in ((groups.rows, tile.rows), (groups.columns, tile.columns))
        )
        return groups._replace(sizes=groups.sizes * np.equal.outer(rows % 2, columns % 2))

    def _references(self, wanted: range, extent: int) -> range:
        """The grid positions, in the haloed tile, whose patch touches the plane and can reach `wanted`."""
        first = max(wanted.start - self.search_radius, 0) - (PATCH - 1)
        first += (self.grid_shift - first) % self.step
        origin = wanted.start - self.halo
        return range(first - origin, min(wanted.stop + self.search_radius, extent) - origin, self.step)
