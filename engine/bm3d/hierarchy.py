"""Hierarchical search (lecture notes, §5.2): match at half the resolution, then around the best of those.

It compares a fifth of the pixels that a full search does. But each reference refines other places, so their
sums are not shared between references or lanes, and with wide vectors the full search is the faster.
"""

import numpy as np
from numpy.typing import NDArray

from engine.bm3d.groups import AREA, PATCH, Groups, Window, patch_distance, ranked_offsets
from engine.bm3d.matching import RANK_MASK, Guide, match
from engine.jit import kernel
from engine.simd import Array

RIM = PATCH // 2
"""A coarse patch spans so many more pixels on every side. They come off the search radius."""
SMALLEST_RADIUS = RIM + 4


def match_coarse_to_fine(
    guide: Guide,
    references: tuple[Array, range, range],
    window: Window,
    size: int,
    threshold: float,
    handicap: NDArray[np.float64],
    quick: bool = False,
) -> Groups:
    """As `match`, within planes. The references lie an even number of pixels apart."""
    (layers, rows, columns), planes, radius = references, guide.mixed(), window.radius
    top, left = (span.start % 2 for span in (rows, columns))
    even = planes[:, top:, left:]
    pairs = even[:, :-1:2] + even[:, 1::2]
    halved = np.ascontiguousarray(pairs[..., :-1:2] + pairs[..., 1::2]) / np.float32(2)
    reach = (radius - RIM) // 2
    coarse = match(
        Guide(halved, halved, np.float32(1)),
        (layers, _halved(rows), _halved(columns)),
        Window(reach),
        max(size // 2, 1),  # Each adds at least four candidates of its own.
        1e30,
        np.zeros((1, 2 * reach + 1, 2 * reach + 1)),
        quick,
    )
    offsets = ranked_offsets(radius)
    ranks = np.empty(handicap.shape[1:], np.intp)
    ranks[tuple((offsets + radius).T)] = np.arange(len(offsets))
    around = 2 * ranked_offsets(reach)[:, None] + ranked_offsets(1) + radius
    costs = AREA * handicap[0][tuple((offsets + radius).T)].astype(np.float32)
    costs[0] = 0  # The reference comes first.
    members = np.empty((*coarse.sizes.shape, size), np.uint16)
    grids = layers, np.array(rows), np.array(columns)
    groups = Groups(planes.shape, *grids, window, members, coarse.sizes)
    steps, nearby = offsets @ [planes.shape[2], 1], ranks[around[..., 0], around[..., 1]]
    _refine(planes, coarse.members, nearby, steps, costs, AREA * threshold, groups)
    return groups


def _halved(corners: range) -> range:
    return range((corners[0] - RIM) // 2, (corners[-1] - RIM) // 2 + 1, corners.step // 2)


@kernel
def _refine(
    guide: Array, coarse: Array, around: Array, steps: Array, costs: Array, limit: float, groups: Groups
) -> None:
    """The candidates are ordered by the same keys as in a full search."""
    (_, height, stride), size = guide.shape, groups.members.shape[3]
    seen_by, best = np.full(len(steps), -1), np.empty(size + 1, np.int32)
    for layer, row, column in np.ndindex(groups.sizes.shape):
        corner = (groups.layers[layer] * height + groups.rows[row]) * stride + groups.columns[column]
        count = 0
        for seed in coarse[layer, row, column]:
            for rank in around[seed]:
                if seen_by[rank] != corner:
                    seen_by[rank] = corner
                    distance = patch_distance(guide, corner, corner + steps[rank], stride) + costs[rank]
                    key, place = np.float32(distance).view(np.int32) & ~RANK_MASK | rank, count
                    while place and key < best[place - 1]:
                        best[place] = best[place - 1]
                        place -= 1
                    best[place], count = key, min(count + 1, size)
        for k in range(size):
            groups.members[layer, row, column, k] = best[k] & RANK_MASK
        while best[count - 1] > np.float32(limit).view(np.int32) | RANK_MASK:
            count //= 2
        groups.sizes[layer, row, column] = count
