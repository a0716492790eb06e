"""Groups whose patches all lie in one intensity segment (Sharifymoghaddam, 2015, §4.5).

The thesis cuts the image in two by intensity. No tile sees the whole image, so each search window is cut by
itself, halfway between its darkest and its brightest patch.
"""

import numpy as np

from engine.bm3d.groups import AREA, Groups, ranked_offsets
from engine.jit import kernel
from engine.simd import Array

LEAST_CONTRAST = 1.5
"""In σ. Noise alone spreads the means of a window's patches over about half of it, and cuts nothing."""


def within_segments(guide: Array, groups: Groups, size: int) -> Groups:
    """Keep at most `size` members of each group: the first that lie on its reference's side."""
    means = guide / np.float32(AREA)
    for apart in (1, 2, 4):  # Each turn doubles the square that is summed, in an order that no tile changes.
        means = means[:, :-apart] + means[:, apart:]
        means = means[..., :-apart] + means[..., apart:]
    _keep(means, groups, ranked_offsets(groups.window.radius), size)
    return groups._replace(members=np.ascontiguousarray(groups.members[..., :size]))


@kernel
def _keep(means: Array, groups: Groups, offsets: Array, size: int) -> None:
    radius = groups.window.radius
    for layer, row, column in np.ndindex(groups.sizes.shape):
        plane, y, x = means[groups.layers[layer]], groups.rows[row], groups.columns[column]
        window = plane[y - radius : y + radius + 1, x - radius : x + radius + 1]
        darkest, brightest = window.min(), window.max()
        cut = (darkest + brightest) / 2 if brightest - darkest > LEAST_CONTRAST else np.inf
        members, kept = groups.members[layer, row, column], 0
        for rank in members[: groups.sizes[layer, row, column]]:
            if (plane[y + offsets[rank, 0], x + offsets[rank, 1]] > cut) == (plane[y, x] > cut):
                members[kept] = rank
                kept += 1
        groups.sizes[layer, row, column] = min(size, 1 << int(np.log2(kept + 0.5)))
