"""One stage of BM3D on a tile: group, filter, aggregate."""

import math
from dataclasses import dataclass

import numpy as np

from engine.bm3d.filtering import Filter, filter_groups, ring_shape
from engine.bm3d.groups import LARGEST_GROUP, PATCH, Groups, Window
from engine.bm3d.hierarchy import match_coarse_to_fine
from engine.bm3d.learned import Weights, learned_law
from engine.bm3d.matching import Guide, match
from engine.bm3d.probability import group_probabilities
from engine.bm3d.segments import within_segments
from engine.bm3d.shrinkage import Hard, Sigmoid, Wiener, spectrum_of
from engine.bm3d.transforms import TRANSFORMS
from engine.simd import Array
from engine.stage import Stack, StackNoise, Tile, checked, on_plane, window_of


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
    steepness: float = 0.0
    """Of a sigmoid that takes the place of the hard threshold."""
    segmented: bool = False
    hierarchical: bool = False
    noisy_share: float = 0.0
    """Patches are matched on a blend of the earlier estimate and this much of the noisy image."""
    weights: tuple[Weights, ...] = ()
    """Of the learned shrinkage, for the first channel and for the others. Without them it is the paper's."""
    depth_radius: int = 0
    depth: int = 1
    """Of a patch, in planes."""
    depth_step: int = 1

    __call__ = on_plane

    @property
    def halo(self) -> int:
        # A pixel gets patches from references a radius away, which look a radius further.
        return 2 * self.search_radius + PATCH - 1

    @property
    def depth_halo(self) -> int:
        return 2 * self.depth_radius + self.depth - 1

    @property
    def window(self) -> Window:
        return Window(self.search_radius, self.depth_radius, self.depth)

    def on_stack(self, noisy: Stack, previous: Stack | None, tile: Tile, noise: StackNoise) -> Stack:
        noisy = checked(noisy, tile, self.halo, self.depth_halo)
        previous = None if previous is None else checked(previous, tile, self.halo, self.depth_halo)
        groups = self.find_groups(noisy[0], None if previous is None else previous[0], tile, noise)
        if self.probabilistic:
            groups = groups._replace(weights=group_probabilities(noisy[0], groups, noise.covariance[0]))
        return self.filtered(noisy, previous, groups, tile, noise)

    def filtered(
        self, noisy: Stack, previous: Stack | None, groups: Groups, tile: Tile, noise: StackNoise
    ) -> Stack:
        estimate = np.empty((len(noisy), len(tile.planes), *tile.shape), np.float32)
        left, first = tile.columns.start - self.halo, tile.first_plane(self.depth_halo)
        for channel in range(len(noisy)):
            if channel == (0 if self.chessboard else 1):  # This channel and all later ones use half.
                groups = self._every_other(groups, tile)
            pilot = None if previous is None else previous[channel]
            how = self._filter(noise, channel, groups.members.shape[-1], pilot is not None)
            filter_groups(noisy[channel], pilot, groups, how, left, first, estimate[channel])
        return estimate

    def working_bytes(self, channels: int, height: int, width: int, depth: int = 1) -> int:
        # Copies of both inputs, the estimate, and for each group its members and weight.
        planes = 3 * channels + (self.group_size / 2 + 2) / self.step**2
        if self.segmented or self.hierarchical:  # The guide, sums over it, and the first choice of members.
            planes += 4 + LARGEST_GROUP / 2 / self.step**2
        window, depth = 2 * self.halo, depth + 2 * self.depth_halo
        rings = ring_shape(depth, self.window)
        scratch = 100 * math.prod(rings) + 20_000 * rings[0] + 50 * window**2 * (2 * self.depth_radius + 1)
        return int(4 * depth * (height + window) * (planes * (width + window) + 128 + window)) + scratch

    def find_groups(self, noisy: Array, previous: Array | None, tile: Tile, noise: StackNoise) -> Groups:
        share = 1.0 if previous is None else self.noisy_share
        # Neighbours that share their noise look more alike than they are. The handicap takes that back.
        within = np.maximum(window_of(noise.covariance[0], self.search_radius), 0)
        apart = np.arange(-self.depth_radius, self.depth_radius + 1)
        between = noise.between(apart)
        if self.depth > 1:  # Sums of two planes are compared.
            between += (noise.between(apart - 1) + noise.between(apart + 1)) / 2
        rows, columns = map(self._references, (tile.rows, tile.columns), tile.plane_shape)
        references = self._layers(tile) - tile.planes_within(self.depth_halo).start, rows, columns
        guide = Guide(noisy, noisy if previous is None else previous, np.float32(share))
        size = LARGEST_GROUP if self.segmented else self._size(tile)
        # The learned law is fitted to whole groups, and sees for itself where they are nothing alike.
        threshold = 1e30 if self.weights else self.match_threshold * within.max()
        handicap = 2 * share**2 * np.multiply.outer(between, within)
        search = match_coarse_to_fine if self.hierarchical else match
        groups = search(guide, references, self.window, size, threshold, handicap, quick=bool(self.weights))
        return within_segments(guide.mixed(), groups, self.group_size) if self.segmented else groups

    def _size(self, tile: Tile) -> int:
        """A learned group is always whole, so it is no larger than the window at the end of a stack."""
        planes = min(self.depth_radius, tile.depth - self.depth) + 1
        candidates = planes * (2 * self.search_radius + 1) ** 2
        return min(self.group_size, 1 << candidates.bit_length() - 1) if self.weights else self.group_size

    def _filter(self, noise: StackNoise, channel: int, size: int, piloted: bool) -> Filter:
        multiple = self.noise_multiple * (self.chroma_strength if channel else 1)
        spectrum = spectrum_of(TRANSFORMS[self.transform], noise, channel, self.depth, multiple)
        if self.weights:
            learned = learned_law(self.weights[-1 if channel else 0], spectrum, size, piloted)
            return Filter(self.transform, "haar", spectrum, learned)
        threshold = Sigmoid(float(self.steepness)) if self.steepness else Hard()
        law = Wiener(float(self.sharpness)) if piloted else threshold
        return Filter(self.transform, self.group_transform, spectrum, law)

    def _every_other(self, groups: Groups, tile: Tile) -> Groups:
        """The groups on the black squares of a chessboard, unless they would leave pixels uncovered."""
        if self.step > PATCH // 2:
            return groups
        layers = (groups.layers + tile.planes_within(self.depth_halo).start) // self.depth_step
        rows, columns = (
            (corners + span.start - self.halo) // self.step
            for corners, span in ((groups.rows, tile.rows), (groups.columns, tile.columns))
        )
        # A plane by itself has the same squares wherever it lies.
        squares = (layers * (self.depth > 1))[:, None, None] + rows[:, None] + columns
        return groups._replace(sizes=groups.sizes * (squares % 2 == 0))

    def _layers(self, tile: Tile) -> Array:
        """The first planes of the references that can reach the tile. The stack's ends have one each."""
        first = max(tile.planes.start - self.depth_radius - self.depth + 1, 0)
        last = tile.depth - self.depth
        planes = np.arange(first, min(tile.planes.stop + self.depth_radius, last + 1))
        shift = self.depth_step // 2 if self.grid_shift else 0
        return planes[(planes % self.depth_step == shift) | (planes == 0) | (planes == last)]

    def _references(self, wanted: range, extent: int) -> range:
        """The grid positions, in the haloed tile, whose patch touches the plane and can reach `wanted`."""
        first = max(wanted.start - self.search_radius, 0) - (PATCH - 1)
        first += (self.grid_shift - first) % self.step
        origin = wanted.start - self.halo
        return range(first - origin, min(wanted.stop + self.search_radius, extent) - origin, self.step)
