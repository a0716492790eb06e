"""One round on a tile: group, feed some of the noisy image back, and take out the noise that is found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.bm3d.groups import PATCH, Window, ranked_offsets
from engine.bm3d.matching import Guide, match
from engine.lowrank.filtering import SCRATCH_BYTES, Groups, Regression, find_noise
from engine.simd import Array
from engine.stage import Covariance, Planes, Tile, checked, window_of

_NOISY_SHARE = 0.25
"""Patches are matched on the estimate with so much of the noisy image mixed in."""

_CHROMA = 1.25
"""Colour differences are taken to have this many times their variance, which gains 0.15 dB."""

_LEAST_VARIANCE = 0.01
"""Of any pattern within a patch, beside that of a pixel. An estimated covariance can give one less than 0."""


class Recipe(NamedTuple):
    regression: Regression
    gain: float
    """The estimate moves this many times as far as to the groups' mean result."""


@dataclass(frozen=True)
class Round:
    search_radius: int
    step: int
    group_size: int
    grid_shift: tuple[int, int]
    for_white_noise: Recipe
    for_correlated_noise: Recipe
    """Only a regression between pixels can allow for the correlation."""

    @property
    def halo(self) -> int:
        # A pixel gets patches from references a radius away, which look a radius further.
        return 2 * self.search_radius + PATCH - 1

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("there is no estimate to improve")
        noisy, previous = checked(noisy, tile, self.halo), checked(previous, tile, self.halo)
        groups = self.groups(noisy[0], previous[0], tile, covariance[0])
        covariance = np.concatenate([covariance[:1], covariance[1:] * _CHROMA])
        return np.stack(
            [self.improve(*channel, groups) for channel in zip(noisy, previous, covariance, strict=True)]
        )

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        # Copies of both inputs, the estimate twice, the sums and their temporaries, and each group's members.
        planes = 4 * channels + 6 + (self.group_size / 2 + 5) / self.step**2
        return int(4 * planes * (height + 2 * self.halo) * (width + 2 * self.halo)) + 2 * SCRATCH_BYTES

    def groups(self, noisy: Array, estimate: Array, tile: Tile, covariance: Array) -> Groups:
        """Of 8×8 patches, which are told apart more surely than the smaller ones in their middle."""
        rows, columns = map(self._references, (tile.rows, tile.columns), tile.plane_shape, self.grid_shift)
        handicap = 2 * _NOISY_SHARE**2 * np.maximum(window_of(covariance, self.search_radius), 0)
        guide, width = Guide(noisy[None], estimate[None], np.float32(_NOISY_SHARE)), noisy.shape[1]
        window, corners = Window(self.search_radius), (np.arange(1), rows, columns)
        members = match(guide, corners, window, self.group_size, 1e30, handicap[None]).members
        references = np.add.outer(np.multiply(rows, width), columns).ravel()
        offsets = ranked_offsets(self.search_radius) @ (width, 1)
        return Groups(references, offsets, members.reshape(-1, self.group_size))

    def _references(self, wanted: range, extent: int, shift: int) -> range:
        """The corners, in the haloed tile, of the references whose groups can reach `wanted`."""
        reach = range(
            max(wanted.start - self.search_radius, 0) - PATCH + 1,
            min(wanted.stop + self.search_radius, extent),
        )
        on_grid, origin = reach[(shift - reach.start) % self.step :: self.step], wanted.start - self.halo
        return range(on_grid.start - origin, on_grid.stop - origin, self.step)

    def improve(self, noisy: Array, estimate: Array, covariance: Array, groups: Groups) -> Array:
        """One channel of the tile, from that channel with its halo."""
        is_white = np.count_nonzero(covariance) == 1
        regression, gain = self.for_white_noise if is_white else self.for_correlated_noise
        side, halo = regression.patch_size, self.halo
        middle = groups._replace(references=groups.references + (PATCH - side) // 2 * (noisy.shape[1] + 1))
        noise = _between_pixels(covariance, 1 if is_white else side)
        sums, counts = find_noise(noisy, estimate, middle, regression, noise)
        for _ in ("rows", "columns"):
            counts = sum(counts[halo - back : -halo - back] for back in range(side)).T  # type: ignore[union-attr]
        noisy, estimate, sums = (plane[halo:-halo, halo:-halo] for plane in (noisy, estimate, sums))
        return estimate + np.float32(gain) * (
            np.float32(regression.feedback) * (noisy - estimate) - sums / counts
        )


def _between_pixels(covariance: Array, side: int) -> Array:
    """The noise's covariance between any two pixels of a patch."""
    y, x = np.divmod(np.arange(side * side), side)
    square = window_of(covariance, side)[side + np.subtract.outer(y, y), side + np.subtract.outer(x, x)]
    # Rounded, so that LAPACK's last bits reach no pixel.
    least = round(np.linalg.eigvalsh(square / square[0, 0])[0], 3)
    return square + np.eye(len(square)) * square[0, 0] * max(_LEAST_VARIANCE - least, 0)
