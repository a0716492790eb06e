"""Grouping: for each reference patch, the most alike patches in its search window.

References four pixels apart are matched together, one in each lane, down a band of columns. An 8×8 patch is
then four 4×4 cells, and each cell's distance serves four patches. A candidate is one int32 key: the top bits
of its distance as a float, then its offset's rank. So integer order is distance order, with ties going to the
nearer offset.

A quick search takes a third of the time. It compares 16-bit integers, two to a lane. And it deals the offsets
into a few buckets, of which only each one's best is sorted: a lost match gives way to one nearly as good.

Patches that span planes are compared on the sums of pairs of planes, which halves the work and the noise.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.bm3d.groups import AREA, LARGEST_RADIUS, PATCH, Groups, Window, ranked_steps
from engine.bm3d.selection import keep_smallest
from engine.jit import bare_kernel, inlined, unsigned
from engine.simd import LANES, Array, Value, aligned_zeros, unrolled, whole_vectors

CELL = 4
BUCKETS = 8
"""For each member of a group, in a quick search."""
STEPS = 8
"""In one σ, in a quick search. Pixels wrap around after 8192σ, which can at worst make a poor match."""
RANK_MASK = 2 ** ((2 * LARGEST_RADIUS + 1) ** 2).bit_length() - 1
_WORST_KEY = int(np.iinfo(np.int32).max)
_PHASE = whole_vectors(LANES + 2 * LARGEST_RADIUS // CELL + 1)
"""Room for every fourth pixel of a row of a band: the cells of the lanes, and their search windows."""
_ROW = CELL * _PHASE


class Guide(NamedTuple):
    """What patches are matched on: an estimate, with a share of the noisy planes mixed in."""

    noisy: Array
    estimate: Array
    noisy_share: np.float32

    def mixed(self) -> Array:
        return self.estimate + (self.noisy - self.estimate) * self.noisy_share


class _Lattice(NamedTuple):
    """Every `parts`-th reference from this row and column of the grid. They lie `skip` cells apart."""

    row: int
    column: int
    parts: int
    skip: int


class _Offsets(NamedTuple):
    starts: Array
    """For each run of four offsets, where its candidates start, from the window's corner in its own plane."""
    buckets: Array
    """For each run, the first of its four."""
    costs: Array
    ranks: Array


class _Scratch(NamedTuple):
    band: Array
    """(plane, y, x modulo 4, x // 4): the guide, so that one load gets the same pixel of a row of cells."""
    plane_size: int
    line: Array
    """A row of the band, in its own order."""
    cells: Array
    """The references' current row of cells."""
    upper_halves: Array
    """For each offset, the distances of the last row of cells, summed in pairs."""
    buckets: Array
    best: Array


def match(
    guide: Guide,
    references: tuple[Array, range, range],
    window: Window,
    size: int,
    threshold: float,
    handicap: NDArray[np.float64],
    quick: bool = False,
) -> Groups:
    """Find the `size` best patches for each reference, and keep those within `threshold` of it.

    A distance is the mean squared difference plus `handicap`, which spans the search window and is ≥ 0. Only
    patches that lie wholly within the guide's planes are looked at.
    """
    (layers, rows, columns), shape, batch = references, guide.noisy.shape, max(size, CELL)
    if guide.estimate.shape != shape:
        raise ValueError("the estimate belongs to planes of another shape")
    margins = (0, window.depth), *[(window.radius, PATCH + window.radius)] * 2
    grids = layers, np.array(rows), np.array(columns)
    for corners, (before, after), extent in zip(grids, margins, shape, strict=True):
        if corners[0] < before or corners[-1] + after > extent:
            raise ValueError("a search window leaves the array")
    members = np.empty((*map(len, grids), size), np.uint16)
    sizes = np.empty(members.shape[:3], np.uint8)
    groups = Groups(shape, *grids, window, members, sizes)

    kind, unit = (np.int32, AREA * window.depth * STEPS**2) if quick else (np.float32, AREA * window.depth)
    band = aligned_zeros((shape[0], shape[1] | 1, CELL, _PHASE), kind)
    offsets = _runs_of_offsets(window, (handicap * unit).astype(kind), band[0].size)
    buckets = BUCKETS * batch if quick else (offsets.buckets[-1] // batch + 1) * batch
    offsets.buckets[:] %= buckets
    scratch = _Scratch(
        band,
        band[0].size,
        aligned_zeros((_ROW,), kind),
        aligned_zeros((window.depth, CELL, CELL, LANES), kind),
        aligned_zeros((len(offsets.costs), LANES), kind),
        aligned_zeros((buckets // batch, batch, LANES), np.int32),
        aligned_zeros((batch, LANES), np.int32),
    )
    limit = int(np.float32(threshold * unit).view(np.int32)) | RANK_MASK
    # Any grid is made of parts that each lie on a lattice of cells. A step of 4 is one whole lattice.
    parts = CELL // math.gcd(rows.step, CELL)
    skip = rows.step * parts // CELL
    for i, j in product(range(min(parts, len(rows))), range(min(parts, len(columns)))):
        _search(size, window.depth, quick)(
            guide, groups, _Lattice(i, j, parts, skip), offsets, limit, scratch
        )
    return groups


def _runs_of_offsets(window: Window, handicap: Array, plane_size: int) -> _Offsets:
    """Offsets are taken four at a time along x. The spare ones never win, and the reference always does."""
    planes, side, _ = handicap.shape
    runs, middle = -(-side // CELL), (window.depth_radius, window.radius, window.radius)
    costs = np.zeros((planes, side, runs * CELL), handicap.dtype)
    costs[..., :side] = handicap
    costs[middle] = 0
    ranks = np.full(costs.shape, _WORST_KEY, np.int32)
    ranks[tuple((ranked_steps(window) + middle).T)] = np.arange(handicap.size)
    dz, y, run = np.indices((planes, side, runs)).reshape(3, -1)
    starts = (dz - window.depth_radius) * plane_size + y * _ROW + run
    # With an odd count of runs from row to row, offsets along an edge seldom share a bucket.
    buckets = CELL * (run + (runs | 1) * (y + side * dz))
    return _Offsets(starts, buckets, costs.ravel(), ranks.ravel())


@cache
def _search(size: int, depth: int, quick: bool) -> Callable[..., None]:
    batch, rows_in_lane = max(size, CELL), 2 if quick else 1

    @bare_kernel
    def search(
        guide: Guide, groups: Groups, lattice: _Lattice, offsets: _Offsets, limit: int, scratch: _Scratch
    ) -> None:
        radius, reach, parts, skip = (
            groups.window.radius,
            groups.window.depth_radius,
            lattice.parts,
            lattice.skip,
        )
        rows, columns = groups.rows[lattice.row :: parts], groups.columns[lattice.column :: parts]
        runs_in_plane = len(offsets.starts) // (2 * reach + 1)
        # The last lane only lends its cell to the one before it.
        at_once = (LANES - 2) // skip + 1
        for first in range(0, len(columns), at_once):
            count = min(at_once, len(columns) - first)
            width = columns[first + count - 1] - columns[first] + PATCH + 2 * radius
            _read_band(guide, columns[first] - radius, width, scratch, depth, quick)
            for layer, z in enumerate(groups.layers):
                start = max(reach - z, 0) * runs_in_plane
                stop = (reach + min(len(scratch.band) - depth - z, reach) + 1) * runs_in_plane
                for cell_row in range((len(rows) - 1) * skip + 2):
                    corner = z * scratch.plane_size + (rows[0] - radius + cell_row * CELL) * _ROW
                    for x in range(CELL):
                        shift, phase = divmod(radius + x, CELL)
                        own = corner + radius * _ROW + phase * _PHASE + shift
                        _copy_cells(scratch, own, x, depth, rows_in_lane)
                    scratch.buckets[:] = _WORST_KEY
                    for run in range(start, stop):
                        _compare(scratch, corner, offsets, run, depth, rows_in_lane)
                    # The first row of cells only fills `upper_halves`.
                    if cell_row and (cell_row - 1) % skip == 0:
                        scratch.best[:] = _WORST_KEY
                        for bucket in range(len(scratch.buckets)):
                            keep_smallest(scratch.best, scratch.buckets[bucket], batch)
                        row = lattice.row + (cell_row - 1) // skip * parts
                        for n in range(count):
                            column = lattice.column + (first + n) * parts
                            _record(scratch.best, n * skip, limit, groups, (layer, row, column), size)

    return search


@inlined
def _read_band(guide: Guide, left: int, width: int, scratch: _Scratch, depth: int, quick: bool) -> None:
    (planes, height, _), line = guide.noisy.shape, scratch.line
    for z in range(planes - (depth > 1)):
        for y in range(height - 1, -1, -1):
            for x in range(width):
                mixed = _mixed(guide, z, y, left + x)
                if depth > 1:
                    mixed += _mixed(guide, z + 1, y, left + x)
                if quick:  # A lane holds a pixel and the one below it.
                    steps = min(max(np.rint(mixed * np.float32(STEPS)), np.float32(-2e9)), np.float32(2e9))
                    line[x] = np.int32(line[x]) << 16 | np.int32(steps) & 0xFFFF
                else:
                    line[x] = mixed
            for x in range(0, width, CELL * LANES):
                _deal(scratch, x, z * scratch.plane_size + y * _ROW + x // CELL)


@inlined
def _mixed(guide: Guide, z: int, y: int, x: int) -> Any:
    at = z, y, unsigned(x)
    return guide.estimate[at] + (guide.noisy[at] - guide.estimate[at]) * guide.noisy_share


@inlined
def _record(best: Array, lane: int, limit: int, groups: Groups, at: tuple[int, int, int], size: int) -> None:
    layer, row, column = unsigned(at[0]), unsigned(at[1]), unsigned(at[2])
    for k in range(size):
        groups.members[layer, row, column, k] = best[k, unsigned(lane)] & RANK_MASK
    passing = size
    while best[passing - 1, lane] > limit:
        passing //= 2
    groups.sizes[layer, row, column] = passing


@unrolled
def _deal(scratch: Any, x: int, start: int) -> None:
    pixels = scratch.line.load(x, CELL * LANES)
    for phase in range(CELL):
        scratch.band.store(start + phase * _PHASE, pixels.shuffle(range(phase, CELL * LANES, CELL)))


@unrolled
def _copy_cells(scratch: Any, start: int, x: int, depth: int, rows_in_lane: int) -> None:
    for z, y in product(range(0, depth, 2), range(0, CELL, rows_in_lane)):
        pixels = scratch.band.load(start + scratch.plane_size * z + y * _ROW)
        scratch.cells.store((x + (z * CELL + y) * CELL) * LANES, pixels)


@unrolled
def _compare(scratch: Any, corner: int, offsets: Any, run: int, depth: int, rows_in_lane: int) -> None:
    """Put the keys of four offsets in their buckets. They share their loads: 7 columns serve 4 × 4."""
    sums: list[Value] = []
    for z, y in product(range(0, depth, 2), range(0, CELL, rows_in_lane)):
        start = corner + offsets.starts[run] + scratch.plane_size * z + y * _ROW
        candidates = [scratch.band.load(start + (x % CELL * _PHASE + x // CELL)) for x in range(7)]
        for x in range(CELL):
            reference = scratch.cells.load((x + (z * CELL + y) * CELL) * LANES)
            squares = [candidate.squared_distance(reference) for candidate in candidates[x : x + CELL]]
            sums = [a + b for a, b in zip(sums, squares, strict=True)] if sums else squares
    first = offsets.buckets[run] * LANES
    for dx, cell in enumerate(sums):
        offset, bucket = run * CELL + dx, first + dx * LANES
        lower_half = cell + cell.shuffle([*range(1, LANES), 0])
        distance = scratch.upper_halves.load(offset * LANES) + lower_half + offsets.costs[offset]
        scratch.upper_halves.store(offset * LANES, lower_half)
        bits = (distance if rows_in_lane == 1 else distance.to_float()).reinterpret()
        key = bits & (_WORST_KEY - RANK_MASK) | offsets.ranks[offset]
        scratch.buckets.store(bucket, scratch.buckets.load(bucket).minimum(key))
