"""Grouping: for each reference patch, the most alike patches in its search window.

References four pixels apart are matched together, one in each lane. An 8×8 patch is then four 4×4 cells,
and each cell's distance serves four patches. A candidate is one int32 key: the top bits of its distance as a
float, then its offset's rank. So integer order is distance order, with ties going to the nearer offset.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.bm3d.selection import keep_smallest
from engine.jit import inlined, kernel
from engine.simd import LANES, Array, Buffer, Value, aligned_zeros, unrolled

PATCH = 8
CELL = 4
RANK_MASK = 2047
LARGEST_RADIUS = 22  # whose 45² offsets the rank can still tell apart
_WORST_KEY = np.iinfo(np.int32).max


class Groups(NamedTuple):
    shape: tuple[int, ...]
    """Of the plane that was searched."""
    rows: Array
    columns: Array
    """The references' top-left corners in it."""
    radius: int
    offsets: Array
    """(dy, dx), by rank."""
    keys: Array
    """(row, member, column), the best first. The first member is the reference itself."""
    limit: int
    """The largest key that passes the match threshold."""
    weights: Array = np.empty((0, 0), np.float32)
    """(row, column), for aggregation. Without them, a group weighs one over the noise that is left in it."""


class _Offsets(NamedTuple):
    starts: Array
    """For each run of four offsets, where its candidates start, from the window's corner."""
    costs: Array
    ranks: Array
    upper_halves: Array
    """For each offset, the distances of the last row of cells, summed in pairs."""


@inlined
def group_size(groups: Groups, row: int, column: int) -> int:
    """The largest power of two of members that pass the match threshold."""
    size = groups.keys.shape[1]
    while groups.keys[row, size - 1, column] > groups.limit:
        size //= 2
    return size


@cache
def _ranked_offsets(radius: int) -> NDArray[np.intp]:
    """The search window's (dy, dx), nearest first."""
    window = product(range(-radius, radius + 1), repeat=2)
    return np.array(sorted(window, key=lambda offset: math.hypot(*offset)))


def match(
    guide: NDArray[np.float32],
    rows: range,
    columns: range,
    size: int,
    threshold: float,
    handicap: NDArray[np.float64],
) -> Groups:
    """Find the `size` best patches for each reference.

    A distance is the mean squared difference plus `handicap`, which spans the search window and is ≥ 0.
    """
    radius = len(handicap) // 2
    for corners, extent in zip((rows, columns), guide.shape, strict=True):
        if corners[0] < radius or corners[-1] + PATCH + radius > extent:
            raise ValueError("a search window leaves the array")
    keys = np.empty((len(rows), size, len(columns)), np.int32)
    # Any grid is made of parts that each lie on a lattice of cells. A step of 4 is one whole lattice.
    parts = CELL // math.gcd(rows.step, CELL)
    skip = rows.step * parts // CELL
    for i, j in product(range(min(parts, len(rows))), range(min(parts, len(columns)))):
        bottom, right = rows[i::parts][-1] + PATCH, columns[j::parts][-1] + PATCH
        top, left = rows[i] - radius, columns[j] - radius
        box = top, left, bottom + radius - top, right + radius - left
        keys[i::parts, :, j::parts] = _match_lattice(guide, box, max(size, CELL), handicap)[
            ::skip, :size, ::skip
        ]
    limit = int(np.float32(threshold * PATCH**2).view(np.int32)) | RANK_MASK
    return Groups(
        guide.shape, np.array(rows), np.array(columns), radius, _ranked_offsets(radius), keys, limit
    )


def _match_lattice(
    plane: Array, box: tuple[int, int, int, int], size: int, handicap: NDArray[np.float64]
) -> NDArray[np.int32]:
    """Keys for every fourth patch that lies a search radius inside a box: top, left, height, width."""
    radius, (_, _, height, width) = len(handicap) // 2, box
    rows, columns = ((extent - 2 * radius - PATCH) // CELL + 1 for extent in (height, width))

    # De-interleaved by four, so that one load gets the same pixel of neighbouring cells.
    phases = np.zeros((height, CELL, width // CELL + LANES + 1), np.float32)
    _deinterleave(plane, *box, phases)

    # Offsets are taken four at a time along x, and `size` at a time in all. The spare ones never win.
    runs = -(-len(handicap) // CELL)
    shape = (len(handicap), runs * CELL)
    costs, ranks = np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32)
    costs[:, : len(handicap)] = handicap * PATCH**2
    costs[radius, radius] = -np.inf
    ranks[tuple((_ranked_offsets(radius) + radius).T)] = np.arange(handicap.size)
    starts = np.add.outer(np.arange(len(handicap)) * phases[0].size, np.arange(runs))
    spare = -costs.size % size
    offsets = _Offsets(
        np.append(starts, np.zeros(spare // CELL, np.intp)),
        np.append(costs, np.full(spare, np.inf, np.float32)),
        np.append(ranks, np.zeros(spare, np.int32)),
        aligned_zeros((costs.size + spare, LANES)),
    )

    keys = np.empty((rows, size, columns + LANES), np.int32)
    fresh, best = aligned_zeros((2, size, LANES), np.int32)
    _search(size)(phases, radius, offsets, aligned_zeros((CELL, CELL, LANES)), fresh, best, keys)
    return keys[:, :, :columns]


@kernel
def _deinterleave(plane: Array, top: int, left: int, height: int, width: int, phases: Array) -> None:
    for y in range(height):
        row = plane[top + y, left : left + width]
        for phase in range(CELL):
            source, target = row[phase:], phases[y, phase]
            for x in range((len(source) + CELL - 1) // CELL):
                target[x] = source[CELL * x]


@cache
def _search(size: int) -> Callable[..., None]:
    @kernel
    def search(
        phases: Array, radius: int, offsets: _Offsets, cells: Array, fresh: Array, best: Array, keys: Array
    ) -> None:
        rows, _, key_stride = keys.shape
        stride = phases.shape[2]
        row_stride = CELL * stride
        # The last lane only lends its cell to the one before it.
        for column in range(0, key_stride - LANES, LANES - 1):
            for row in range(rows + 1):
                corner = row * CELL * row_stride + column
                for x in range(CELL):
                    shift, phase = divmod(radius + x, CELL)
                    start = corner + radius * row_stride + phase * stride + shift
                    _copy(phases, start, row_stride, cells, x * CELL * LANES, LANES, CELL)
                best[:] = _WORST_KEY
                for run in range(len(offsets.starts)):
                    slot = run * CELL & size - 1
                    _compare(cells, phases, corner, stride, offsets, run, fresh, slot)
                    if slot == size - CELL:
                        keep_smallest(best, fresh, size)
                if row:  # the first row of cells only fills `upper_halves`
                    _copy(best, 0, LANES, keys, (row - 1) * size * key_stride + column, key_stride, size)

    return search


@unrolled
def _copy(source: Buffer, start: int, step: int, target: Buffer, to: int, to_step: int, count: int) -> None:
    for k in range(count):
        target.store(to + k * to_step, source.load(start + k * step))


@unrolled
def _compare(
    cells: Buffer, phases: Buffer, corner: int, stride: int, offsets: Any, run: int, keys: Buffer, slot: int
) -> None:
    """Write the keys of a run of four offsets. They share their loads: 7 columns serve 4 × 4."""
    start = corner + offsets.starts[run]
    sums: list[Value] = []
    for y in range(CELL):
        candidates = [phases.load(start + (y * CELL + x % CELL) * stride + x // CELL) for x in range(7)]
        for x in range(CELL):
            reference = cells.load((x * CELL + y) * LANES)
            squares = [d * d for d in (candidate - reference for candidate in candidates[x : x + CELL])]
            sums = [a + b for a, b in zip(sums, squares, strict=True)] if sums else squares
    for dx, cell in enumerate(sums):
        offset = run * CELL + dx
        lower_half = cell + cell.shuffle([*range(1, LANES), 0])
        distance = offsets.upper_halves.load(offset * LANES) + lower_half + offsets.costs[offset]
        offsets.upper_halves.store(offset * LANES, lower_half)
        keys.store((slot + dx) * LANES, distance.reinterpret() & ~RANK_MASK | offsets.ranks[offset])
