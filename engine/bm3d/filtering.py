"""Collaborative filtering: transform each group in 3-D, shrink it, and add it back where it came from.

Patches share the vertical pass of their 2-D transform. For the rows within a search radius, a ring holds the
transform of the eight pixels below each pixel, as one vector. A patch is then eight vectors in a row, and
needs one pass and no transposition. The filtered patches gather in another ring, which is transformed back
once for all of them. The rings span a strip of columns, so that they stay in cache.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.aggregation import KAISER, STRIP, Totals, add_rows, finish_row, make_totals, start_strip
from engine.bm3d.groups import AREA, PATCH, Groups, ranked_offsets
from engine.bm3d.shrinkage import Shrinkage, shrink
from engine.bm3d.transforms import TRANSFORMS
from engine.jit import inlined, kernel
from engine.simd import Array, Buffer, Value, aligned_zeros, transpose, unrolled

_AHEAD = 8
"""Rows are fetched so far ahead. Each lies in another page of memory, so the CPU does not foresee it."""


class _Scratch(NamedTuple):
    noisy_ring: Array
    pilot_ring: Array
    sum_ring: Array
    """Each (row modulo the window's height, column of the strip, vertical frequency)."""
    weight_ring: Array
    """Each patch's weight, at its top-left corner."""
    steps: Array
    """For each rank of offset, how far along a ring it leads from the window's corner."""
    places: Array
    """For each member of the current group, where it lies in a ring."""
    noisy_group: Array
    pilot_group: Array


def filter_groups(
    noisy: Array,
    pilot: Array | None,
    groups: Groups,
    left: int,
    transforms: tuple[str, str],
    shrinkage: Shrinkage,
    estimate: Array,
) -> None:
    """Filter by hard thresholding or, given a pilot, by Wiener shrinkage.

    The planes are those that the groups were found in, and start at column `left` of the image.
    `transforms` names the one for patches and the one across a group. `estimate` receives their middle.
    """
    if noisy.shape != groups.shape or (pilot is not None and pilot.shape != groups.shape):
        raise ValueError("the groups belong to a plane of another shape")
    size, radius = groups.members.shape[2], groups.radius
    if np.subtract(noisy.shape, estimate.shape).tolist() != [2 * (2 * radius + PATCH - 1)] * 2:
        raise ValueError("the estimate is not the plane without its halo")
    # The width is no power of two, or the ring's rows would evict each other from the cache.
    ring = 2 * radius + 1, (STRIP + 2 * radius + 2 * PATCH) | 2
    noisy_ring, pilot_ring, sum_ring = aligned_zeros((3, *ring, PATCH))
    steps, places = (ranked_offsets(radius) + radius) @ [ring[1], 1], np.zeros(size, np.intp)
    scratch = _Scratch(
        noisy_ring, pilot_ring, sum_ring, aligned_zeros(ring), steps, places, *aligned_zeros((2, size, AREA))
    )
    # Strips are anchored to the image, so a pixel gets its terms in the same order in every tile.
    strips = np.flatnonzero(np.diff((groups.columns + left) // STRIP, prepend=-np.inf, append=np.inf))
    totals = make_totals(len(estimate), radius)
    run = _filter(size, pilot is not None, *transforms)
    run(noisy, noisy if pilot is None else pilot, groups, strips, shrinkage, scratch, totals, estimate)


@cache
def _filter(largest: int, wiener: bool, transform: str, across: str) -> Callable[..., None]:
    @kernel
    def filter_strips(
        noisy: Array,
        pilot: Array,
        groups: Groups,
        strips: Array,
        shrinkage: Shrinkage,
        scratch: _Scratch,
        totals: Totals,
        estimate: Array,
    ) -> None:
        rows, radius, stride = groups.rows, groups.radius, noisy.shape[1]
        window, ring_width = scratch.weight_ring.shape
        halo = (len(noisy) - len(estimate)) // 2
        for strip in range(len(strips) - 1):
            first, stop = strips[strip], strips[strip + 1]
            left = groups.columns[first] - radius
            span = groups.columns[stop - 1] + radius + PATCH - left
            # The columns that no later strip reaches.
            done = groups.columns[stop] - radius - left if stop < len(groups.columns) else span
            scratch.sum_ring[:] = 0
            scratch.weight_ring[:] = 0
            start_strip(totals)
            row = 0
            # Each turn, the row a radius below y enters the rings, and the row a radius above leaves them.
            for y in range(rows[0] - 2 * radius, halo + len(estimate) + radius):
                if y <= rows[-1]:
                    corner, place = (y + radius) * stride + left, (y + radius) % window * ring_width
                    ahead = corner + (PATCH + _AHEAD) * stride
                    for x in range(0, span, PATCH):
                        x = min(x, span - PATCH)
                        _prefetch(noisy, ahead + x)
                        _enter(noisy, corner + x, stride, scratch.noisy_ring, place + x, transform)
                        if wiener:
                            _prefetch(pilot, ahead + x)
                            _enter(pilot, corner + x, stride, scratch.pilot_ring, place + x, transform)
                top = (y - radius) % window * ring_width
                if row < len(rows) and y == rows[row]:
                    for column in range(first, stop):
                        _prefetch(groups.members, ((row + 1) * len(groups.columns) + column) * largest)
                        members, size = groups.members[row, column], groups.sizes[row, column]
                        if not size:
                            continue
                        corner = top + groups.columns[column] - radius - left
                        _gather_group(scratch, members, size, corner, wiener, transform)
                        noisy_group, pilot_group = scratch.noisy_group, scratch.pilot_group
                        noise = shrink(noisy_group, pilot_group, size, shrinkage, largest, wiener, across)
                        weight = groups.weights[row, column] if groups.weights.size else np.float32(1) / noise
                        for k in range(size):
                            _scatter(scratch, k, weight, transform)
                    row += 1
                if y >= rows[0]:
                    for x in range(0, span, PATCH):
                        _prefetch(
                            estimate, (y - radius - halo + _AHEAD) * estimate.shape[1] + left - halo + x
                        )
                        _leave(scratch, top + x, totals, x, transform)
                if y - radius >= halo:
                    finish_row(totals, span, done, estimate, y - radius - halo, left - halo)

    return filter_strips


@inlined
def _gather_group(
    scratch: _Scratch, members: Array, size: int, corner: int, wiener: bool, transform: str
) -> None:
    """Transform the patches of the group whose search window starts at `corner` of the rings."""
    for k in range(size):
        place = corner + scratch.steps[members[k]]
        if place >= scratch.weight_ring.size:
            place -= scratch.weight_ring.size
        scratch.places[k] = place
        _gather(scratch.noisy_ring, place, scratch.noisy_group, k, transform)
        if wiener:
            _gather(scratch.pilot_ring, place, scratch.pilot_group, k, transform)


@unrolled
def _prefetch(buffer: Buffer, at: int) -> None:
    buffer.prefetch(at)


@unrolled
def _enter(plane: Buffer, corner: int, stride: int, ring: Buffer, place: int, transform: str) -> None:
    _store(ring, place * PATCH, transpose(TRANSFORMS[transform].forward(_load(plane, corner, stride))))


@unrolled
def _gather(ring: Buffer, place: int, group: Buffer, k: int, transform: str) -> None:
    _store(group, k * AREA, TRANSFORMS[transform].forward(_load(ring, place * PATCH)))


@unrolled
def _scatter(scratch: Any, k: int, weight: Value, transform: str) -> None:
    place = scratch.places[k]
    columns = TRANSFORMS[transform].backward(_load(scratch.noisy_group, k * AREA))
    terms = zip(_load(scratch.sum_ring, place * PATCH), columns, KAISER, strict=True)
    _store(scratch.sum_ring, place * PATCH, [total + column * (weight * tap) for total, column, tap in terms])
    scratch.weight_ring.store(place, scratch.weight_ring.load(place, lanes=1) + weight)


@unrolled
def _leave(scratch: Any, place: int, totals: Any, x: int, transform: str) -> None:
    columns, weights = _load(scratch.sum_ring, place * PATCH), scratch.weight_ring.load(place, PATCH)
    _store(scratch.sum_ring, place * PATCH, [weights.full(0)] * PATCH)
    scratch.weight_ring.store(place, weights.full(0))
    add_rows(totals, x, TRANSFORMS[transform].backward(transpose(columns)), weights)


def _load(buffer: Buffer, at: int, step: int = PATCH) -> list[Value]:
    return [buffer.load(at + i * step, lanes=PATCH) for i in range(PATCH)]


def _store(buffer: Buffer, at: int, vectors: list[Value]) -> None:
    for i, vector in enumerate(vectors):
        buffer.store(at + i * PATCH, vector)
