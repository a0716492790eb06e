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

from engine.bm3d.aggregation import KAISER, MARGIN, Totals, make_totals, write_means
from engine.bm3d.matching import PATCH, RANK_MASK, Groups, group_size
from engine.bm3d.shrinkage import AREA, Shrinkage, shrink
from engine.bm3d.transforms import TRANSFORMS
from engine.jit import inlined, kernel
from engine.simd import Array, Buffer, Value, aligned_zeros, transpose, unrolled

STRIP = 128
_AHEAD = PATCH + 3
"""Rows. Each row of a strip lies in another page of memory, so the CPU does not foresee it."""


class _Scratch(NamedTuple):
    noisy_ring: Array
    pilot_ring: Array
    sum_ring: Array
    """Each (row modulo the window's height, column of the strip, vertical frequency)."""
    ring_rows: Array
    """For each row of the current search windows, where it starts in a ring."""
    places: Array
    corners: Array
    """For each member of the current group, where it lies in a ring, and in the totals."""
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
    size = groups.keys.shape[1]
    window = 2 * groups.radius + 1
    # The width is no power of two, or the ring's rows would evict each other from the cache.
    noisy_ring, pilot_ring, sum_ring = aligned_zeros((3, window, (STRIP + window + PATCH - 1) | 2, PATCH))
    ring_rows, places, corners = (np.zeros(length, np.intp) for length in (window, size, size))
    noisy_group, pilot_group = aligned_zeros((2, size, AREA))
    scratch = _Scratch(noisy_ring, pilot_ring, sum_ring, ring_rows, places, corners, noisy_group, pilot_group)
    # Strips are anchored to the image, so a pixel gets its terms in the same order in every tile.
    strips = np.flatnonzero(np.diff((groups.columns + left) // STRIP, prepend=-np.inf, append=np.inf))
    totals = make_totals(len(noisy), sum_ring.shape[1])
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
        window, ring_width, _ = scratch.sum_ring.shape
        halo = (len(noisy) - len(estimate)) // 2
        for strip in range(len(strips) - 1):
            first, stop = strips[strip], strips[strip + 1]
            left = groups.columns[first] - radius
            span = groups.columns[stop - 1] + radius + PATCH - left
            row = 0
            # Each turn, the row a radius below y enters the rings, and the row a radius above leaves them.
            for y in range(rows[0] - 2 * radius, rows[-1] + window):
                if y <= rows[-1]:
                    corner, place = (y + radius) * stride + left, (y + radius) % window * ring_width
                    for x in range(0, span, PATCH):
                        x = min(x, span - PATCH)
                        _prefetch(noisy, pilot, corner + x + _AHEAD * stride)
                        _enter(noisy, corner + x, stride, scratch.noisy_ring, place + x, transform)
                        if wiener:
                            _enter(pilot, corner + x, stride, scratch.pilot_ring, place + x, transform)
                if row < len(rows) and y == rows[row]:
                    for dy in range(window):
                        scratch.ring_rows[dy] = (y - radius + dy) % window * ring_width
                    for column in range(first, stop):
                        size = _locate(groups, row, column, scratch, totals.stride, left)
                        noise = _filter_group(scratch, size, shrinkage, largest, wiener, transform, across)
                        weight = groups.weights[row, column] if groups.weights.size else np.float32(1) / noise
                        for k in range(size):
                            _scatter(scratch, k, weight, totals.weights, transform)
                    row += 1
                if y >= rows[0]:
                    corner, place = (y - radius) * totals.stride + MARGIN, (y - radius) % window * ring_width
                    for x in range(0, span, PATCH):
                        x = min(x, span - PATCH)
                        _leave(scratch.sum_ring, place + x, totals.sums, corner + x, totals.stride, transform)
            done = groups.columns[stop] - radius - left if stop < len(groups.columns) else span
            write_means(totals, done, estimate, halo, halo - left)

    return filter_strips


@inlined
def _locate(groups: Groups, row: int, column: int, scratch: _Scratch, stride: int, left: int) -> int:
    """Note where a group's members lie, and return how many there are."""
    size = group_size(groups, row, column)
    x = groups.columns[column] - left
    corner = groups.rows[row] * stride + MARGIN + x
    for k in range(size):
        rank = groups.keys[row, k, column] & RANK_MASK
        dy, dx = groups.offsets[rank, 0], groups.offsets[rank, 1]
        scratch.places[k] = scratch.ring_rows[np.uintp(groups.radius + dy)] + x + dx
        scratch.corners[k] = corner + dy * stride + dx
    return size


@inlined
def _filter_group(
    scratch: _Scratch,
    size: int,
    shrinkage: Shrinkage,
    largest: int,
    wiener: bool,
    transform: str,
    across: str,
) -> float:
    for k in range(size):
        _gather(scratch.noisy_ring, scratch.places[k], scratch.noisy_group, k, transform)
        if wiener:
            _gather(scratch.pilot_ring, scratch.places[k], scratch.pilot_group, k, transform)
    return shrink(scratch.noisy_group, scratch.pilot_group, size, shrinkage, largest, wiener, across)


@unrolled
def _prefetch(noisy: Buffer, pilot: Buffer, at: int) -> None:
    noisy.prefetch(at)
    pilot.prefetch(at)


@unrolled
def _enter(plane: Buffer, corner: int, stride: int, ring: Buffer, place: int, transform: str) -> None:
    _store(ring, place * PATCH, transpose(TRANSFORMS[transform].forward(_load(plane, corner, stride))))


@unrolled
def _gather(ring: Buffer, place: int, group: Buffer, k: int, transform: str) -> None:
    _store(group, k * AREA, TRANSFORMS[transform].forward(_load(ring, place * PATCH)))


@unrolled
def _scatter(scratch: Any, k: int, weight: Value, weights: Buffer, transform: str) -> None:
    columns = TRANSFORMS[transform].backward(_load(scratch.noisy_group, k * AREA))
    _add(scratch.sum_ring, scratch.places[k] * PATCH, columns, [weight * tap for tap in KAISER])
    weights.store(scratch.corners[k], weights.load(scratch.corners[k], lanes=1) + weight)


@unrolled
def _leave(ring: Buffer, place: int, sums: Buffer, corner: int, stride: int, transform: str) -> None:
    columns = _load(ring, place * PATCH)
    _store(ring, place * PATCH, [column.full(0) for column in columns])
    _add(sums, corner, TRANSFORMS[transform].backward(transpose(columns)), KAISER, stride)


def _load(buffer: Buffer, at: int, step: int = PATCH) -> list[Value]:
    return [buffer.load(at + i * step, lanes=PATCH) for i in range(PATCH)]


def _store(buffer: Buffer, at: int, vectors: list[Value], step: int = PATCH) -> None:
    for i, vector in enumerate(vectors):
        buffer.store(at + i * step, vector)


def _add(buffer: Buffer, at: int, vectors: list[Value], factors: Any, step: int = PATCH) -> None:
    terms = zip(_load(buffer, at, step), vectors, factors, strict=True)
    _store(buffer, at, [total + vector * factor for total, vector, factor in terms], step)
