"""Grouping: for each reference patch, the most alike patches in its search window.

References four pixels apart are matched together, one in each lane, down a band of columns. An 8×8 patch is
then four 4×4 cells, and each cell's distance serves four patches. A candidate is one int32 key: the top bits
of its distance as a float, then its offset's rank. So integer order is distance order, with ties going to the
nearer offset.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.bm3d.groups import AREA, LARGEST_RADIUS, PATCH, Groups, ranked_offsets
from engine.bm3d.selection import keep_smallest
from engine.jit import inlined, kernel, unsigned
from engine.simd import LANES, Array, Value, aligned_zeros, unrolled, whole_vectors

CELL = 4
_RANK_MASK = 2 ** ((2 * LARGEST_RADIUS + 1) ** 2).bit_length() - 1
_WORST_KEY = np.iinfo(np.int32).max
_PHASE = whole_vectors(LANES + 2 * LARGEST_RADIUS // CELL + 1)
"""Room for every fourth pixel of a row of a band: the cells of the lanes, and their search windows."""
_ROW = CELL * _PHASE


class Guide(NamedTuple):
    """What patches are matched on: an estimate, with a share of the noisy plane mixed in."""

    noisy: Array
    estimate: Array
    noisy_share: np.float32


class _Lattice(NamedTuple):
    """Every `parts`-th reference from this row and column of the grid. They lie `skip` cells apart."""

    row: int
    column: int
    parts: int
    skip: int


class _Offsets(NamedTuple):
    starts: Array
    """For each run of four offsets, where its candidates start, from the window's corner."""
    costs: Array
    ranks: Array


class _Scratch(NamedTuple):
    band: Array
    """(y, x modulo 4, x // 4): the guide, so that one load gets the same pixel of neighbouring cells."""
    cells: Array
    """The references' current row of cells."""
    upper_halves: Array
    """For each offset, the distances of the last row of cells, summed in pairs."""
    fresh: Array
    best: Array


def match(
    guide: Guide, rows: range, columns: range, size: int, threshold: float, handicap: NDArray[np.float64]
) -> Groups:
    """Find the `size` best patches for each reference, and keep those within `threshold` of it.

    A distance is the mean squared difference plus `handicap`, which spans the search window and is ≥ 0.
    """
    radius, shape, batch = len(handicap) // 2, guide.noisy.shape, max(size, CELL)
    if guide.estimate.shape != shape:
        raise ValueError("the estimate belongs to a plane of another shape")
    for corners, extent in zip((rows, columns), shape, strict=True):
        if corners[0] < radius or corners[-1] + PATCH + radius > extent:
            raise ValueError("a search window leaves the array")
    members = np.empty((len(rows), len(columns), size), np.uint16)
    sizes = np.empty(members.shape[:2], np.uint8)
    groups = Groups(shape, np.array(rows), np.array(columns), radius, members, sizes)
    offsets = _runs_of_offsets(handicap, batch)
    scratch = _Scratch(
        aligned_zeros((shape[0], CELL, _PHASE)),
        aligned_zeros((CELL, CELL, LANES)),
        aligned_zeros((len(offsets.costs), LANES)),
        *aligned_zeros((2, batch, LANES), np.int32),
    )
    limit = int(np.float32(threshold * AREA).view(np.int32)) | _RANK_MASK
    # Any grid is made of parts that each lie on a lattice of cells. A step of 4 is one whole lattice.
    parts = CELL // math.gcd(rows.step, CELL)
    skip = rows.step * parts // CELL
    for i, j in product(range(min(parts, len(rows))), range(min(parts, len(columns)))):
        _search(size)(guide, groups, _Lattice(i, j, parts, skip), offsets, limit, scratch)
    return groups


def _runs_of_offsets(handicap: NDArray[np.float64], batch: int) -> _Offsets:
    """Offsets are taken four at a time along x, and `batch` at a time in all. The spare ones never win."""
    radius, runs = len(handicap) // 2, -(-len(handicap) // CELL)
    shape = (len(handicap), runs * CELL)
    costs, ranks = np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32)
    costs[:, : len(handicap)] = handicap * AREA
    costs[radius, radius] = -np.inf
    ranks[tuple((ranked_offsets(radius) + radius).T)] = np.arange(handicap.size)
    starts = np.add.outer(np.arange(len(handicap)) * _ROW, np.arange(runs))
    spare = -costs.size % batch
    return _Offsets(
        np.append(starts, np.zeros(spare // CELL, np.intp)),
        np.append(costs, np.full(spare, np.inf, np.float32)),
        np.append(ranks, np.zeros(spare, np.int32)),
    )


@cache
def _search(size: int) -> Callable[..., None]:
    batch = max(size, CELL)

    @kernel
    def search(
        guide: Guide, groups: Groups, lattice: _Lattice, offsets: _Offsets, limit: int, scratch: _Scratch
    ) -> None:
        radius, parts, skip = groups.radius, lattice.parts, lattice.skip
        rows, columns = groups.rows[lattice.row :: parts], groups.columns[lattice.column :: parts]
        # The last lane only lends its cell to the one before it.
        at_once = (LANES - 2) // skip + 1
        for first in range(0, len(columns), at_once):
            count = min(at_once, len(columns) - first)
            width = columns[first + count - 1] - columns[first] + PATCH + 2 * radius
            _read_band(guide, columns[first] - radius, width, scratch.band)
            for cell_row in range((len(rows) - 1) * skip + 2):
                corner = (rows[0] - radius + cell_row * CELL) * _ROW
                for x in range(CELL):
                    shift, phase = divmod(radius + x, CELL)
                    _copy_cells(scratch, corner + radius * _ROW + phase * _PHASE + shift, x)
                scratch.best[:] = _WORST_KEY
                for run in range(len(offsets.starts)):
                    slot = (run * CELL) & (batch - 1)
                    _compare(scratch, corner, offsets, run, slot)
                    if slot == batch - CELL:
                        keep_smallest(scratch.best, scratch.fresh, batch)
                # The first row of cells only fills `upper_halves`.
                if cell_row and (cell_row - 1) % skip == 0:
                    row = lattice.row + (cell_row - 1) // skip * parts
                    for n in range(count):
                        column = lattice.column + (first + n) * parts
                        _record(scratch.best, n * skip, limit, groups, row, column, size)

    return search


@inlined
def _read_band(guide: Guide, left: int, width: int, band: Array) -> None:
    for y in range(len(band)):
        for x in range(width):
            at = y, unsigned(left + x)
            mixed = guide.estimate[at] + (guide.noisy[at] - guide.estimate[at]) * guide.noisy_share
            band[y, x & (CELL - 1), unsigned(x) // unsigned(CELL)] = mixed


@inlined
def _record(best: Array, lane: int, limit: int, groups: Groups, row: int, column: int, size: int) -> None:
    for k in range(size):
        groups.members[row, column, k] = best[k, lane] & _RANK_MASK
    passing = size
    while best[passing - 1, lane] > limit:
        passing //= 2
    groups.sizes[row, column] = passing


@unrolled
def _copy_cells(scratch: Any, start: int, x: int) -> None:
    for y in range(CELL):
        scratch.cells.store((x * CELL + y) * LANES, scratch.band.load(start + y * _ROW))


@unrolled
def _compare(scratch: Any, corner: int, offsets: Any, run: int, slot: int) -> None:
    """Write the keys of a run of four offsets. They share their loads: 7 columns serve 4 × 4."""
    start = corner + offsets.starts[run]
    sums: list[Value] = []
    for y in range(CELL):
        candidates = [scratch.band.load(start + (y * _ROW + x % CELL * _PHASE + x // CELL)) for x in range(7)]
        for x in range(CELL):
            reference = scratch.cells.load((x * CELL + y) * LANES)
            squares = [d * d for d in (candidate - reference for candidate in candidates[x : x + CELL])]
            sums = [a + b for a, b in zip(sums, squares, strict=True)] if sums else squares
    for dx, cell in enumerate(sums):
        offset = run * CELL + dx
        lower_half = cell + cell.shuffle([*range(1, LANES), 0])
        distance = scratch.upper_halves.load(offset * LANES) + lower_half + offsets.costs[offset]
        scratch.upper_halves.store(offset * LANES, lower_half)
        scratch.fresh.store((slot + dx) * LANES, distance.reinterpret() & ~_RANK_MASK | offsets.ranks[offset])
