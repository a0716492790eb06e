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

from engine.bm3d.aggregation import (
    KAISER,
    Totals,
    add_rows,
    finish_row,
    make_totals,
    start_strip,
    strip_width,
)
from engine.bm3d.groups import AREA, PATCH, Groups, Window, ranked_steps
from engine.bm3d.learned import Learned, shrink_learned
from engine.bm3d.shrinkage import Group, Hard, Sigmoid, Spectrum, Wiener, shrink
from engine.bm3d.transforms import TRANSFORMS
from engine.jit import bare_kernel, inlined, unsigned
from engine.simd import Array, Buffer, Value, aligned_zeros, transpose, unrolled

_AHEAD = 8
"""Rows are fetched so far ahead. Each lies in another page of memory, so the CPU does not foresee it."""


class Filter(NamedTuple):
    transform: str
    group_transform: str
    spectrum: Spectrum
    law: Hard | Sigmoid | Wiener | Learned


class _Strip(NamedTuple):
    plane: int
    """The first of those in the rings."""
    left: Any
    span: Any


class _Scratch(NamedTuple):
    noisy_ring: Array
    pilot_ring: Array
    sum_ring: Array
    """Each (plane, row modulo the window's height, column of the strip, vertical frequency)."""
    weight_ring: Array
    """Each patch's weight, at its top-left corner."""
    ring_size: int
    """Of one plane."""
    steps: Array
    plane_steps: Array
    """For each rank of offset, how far it leads in a ring from the window's corner, and among the rings."""
    places: Array
    """For each member of the current group, where it lies in the rings."""
    shares: Array
    """And what it weighs."""
    group: Group


def filter_groups(
    noisy: Array, pilot: Array | None, groups: Groups, how: Filter, left: int, first: int, estimate: Array
) -> None:
    """The planes are those that the groups were found in, and start at column `left` of the image.

    `estimate` receives their middle, from the plane `first` on.
    """
    if noisy.shape != groups.shape or (pilot is not None and pilot.shape != groups.shape):
        raise ValueError("the groups belong to planes of another shape")
    size, (radius, _, depth) = groups.members.shape[3], groups.window
    if np.subtract(noisy.shape, estimate.shape)[1:].tolist() != [2 * (2 * radius + PATCH - 1)] * 2:
        raise ValueError("the estimate is not the plane without its halo")
    ring = ring_shape(len(noisy), groups.window)
    noisy_ring, pilot_ring, sum_ring = aligned_zeros((3, *ring, PATCH))
    offsets, ring_size = ranked_steps(groups.window), ring[1] * ring[2]
    scratch = _Scratch(
        noisy_ring,
        pilot_ring,
        sum_ring,
        aligned_zeros(ring),
        ring_size,
        (offsets[:, 1:] + radius) @ [ring[2], 1],
        offsets[:, 0] * ring_size,
        np.zeros(size, np.intp),
        how.law.shares if isinstance(how.law, Learned) else np.ones(size, np.float32),
        Group(*aligned_zeros((2, depth, size, AREA))),
    )
    # Strips are anchored to the image, so a pixel gets its terms in the same order in every tile.
    strips = (groups.columns + left) // strip_width(groups.window)
    starts = np.flatnonzero(np.diff(strips, prepend=-np.inf, append=np.inf))
    totals = make_totals(len(estimate) if depth > 1 else 1, estimate.shape[1], radius)
    run = _filter(size, depth, pilot is not None, isinstance(how.law, Learned), *how[:2])
    planes = noisy, noisy if pilot is None else pilot
    run(*planes, groups, starts, how.spectrum, how.law, scratch, totals, first, estimate)


def ring_shape(planes: int, window: Window) -> tuple[int, int, int]:
    """Planes that no patch joins take turns. The width is no power of two, or rows would evict each other."""
    return (
        planes if window.depth > 1 else 1,
        2 * window.radius + 1,
        (strip_width(window) + 2 * window.radius + 2 * PATCH) | 2,
    )


@cache
def _filter(
    largest: int, depth: int, piloted: bool, learned: bool, transform: str, across: str
) -> Callable[..., None]:
    @bare_kernel
    def filter_strips(
        noisy: Array,
        pilot: Array,
        groups: Groups,
        strips: Array,
        spectrum: Spectrum,
        law: Any,
        scratch: _Scratch,
        totals: Totals,
        first_plane: int,
        estimate: Array,
    ) -> None:
        rows, columns, radius = groups.rows, groups.columns, groups.window.radius
        (planes, window, ring_width), halo = (
            scratch.weight_ring.shape,
            (noisy.shape[1] - estimate.shape[1]) // 2,
        )
        parts = len(noisy) // planes
        layers = len(groups.layers) // parts
        for part, index in np.ndindex(parts, len(strips) - 1):
            first, stop, base = strips[index], strips[index + 1], part * planes
            left = columns[first] - radius
            span = columns[stop - 1] + radius + PATCH - left
            # The columns that no later strip reaches.
            done = columns[stop] - radius - left if stop < len(columns) else span
            strip = _Strip(base, left, span)
            scratch.sum_ring[:] = 0
            scratch.weight_ring[:] = 0
            start_strip(totals)
            row = 0
            # Each turn, the row a radius below y enters the rings, and the row a radius above leaves them.
            for y in range(rows[0] - 2 * radius, noisy.shape[1] - halo + radius):
                if y <= rows[-1]:
                    _enter_row(noisy, y + radius, strip, scratch.noisy_ring, transform)
                    if piloted:
                        _enter_row(pilot, y + radius, strip, scratch.pilot_ring, transform)
                top = (y - radius) % window * ring_width
                if row < len(rows) and y == rows[row]:
                    for layer in range(part * layers, (part + 1) * layers):
                        for column in range(first, stop):
                            at, corner = (layer, row, column), top + columns[column] - radius - left
                            size = groups.sizes[at]
                            if not size:
                                continue
                            _prefetch(
                                groups.members,
                                ((layer * len(rows) + row + 2) * len(columns) + column) * largest,
                            )
                            for k in range(size):
                                rank = groups.members[layer, row, column, k]
                                _place(scratch, k, rank, groups.layers[layer] - base, corner)
                                _gather(scratch, k, largest, depth, piloted, transform)
                            noise, group = np.float32(0), scratch.group
                            for wave in range(depth):
                                if learned:
                                    noise += shrink_learned(group, wave, spectrum, law, largest, piloted)
                                else:
                                    noise += shrink(group, wave, size, spectrum, law, largest, across)
                            weight = np.float32(1) / noise
                            if groups.weights.size:
                                weight = groups.weights[at]
                            for k in range(size):
                                _scatter(scratch, k, weight * scratch.shares[k], largest, depth, transform)
                    row += 1
                for z in range(len(totals.sums) if y >= rows[0] else 0):
                    place, line = (first_plane + z) * scratch.ring_size + top, y - radius - halo
                    ahead = ((base + z) * estimate.shape[1] + line + _AHEAD // depth) * estimate.shape[2]
                    for x in range(0, span, PATCH):
                        _prefetch(estimate, ahead + left - halo + x)
                        _leave(scratch, place + x, totals, z, x, transform)
                    if line >= 0:
                        plane = estimate[base + z]
                        finish_row(totals, span, done, plane, z, line, left - halo)

    return filter_strips


@inlined
def _enter_row(planes: Array, y: int, strip: _Strip, ring: Array, transform: str) -> None:
    (count, window, ring_width, _), (_, height, stride) = ring.shape, planes.shape
    for z in range(count):
        corner, place = (
            ((strip.plane + z) * height + y) * stride + strip.left,
            (z * window + y % window) * ring_width,
        )
        ahead = corner + (PATCH + (_AHEAD if count == 1 else 1)) * stride
        for x in range(0, strip.span, PATCH):
            x = min(x, strip.span - PATCH)
            _prefetch(planes, ahead + x)
            _enter(planes, corner + x, stride, ring, place + x, transform)


@inlined
def _place(scratch: _Scratch, k: int, rank: int, z: int, corner: int) -> None:
    """Find a member of the group whose search window starts at `corner` of the ring of plane z."""
    place = corner + scratch.steps[unsigned(rank)]
    if place >= scratch.ring_size:
        place -= scratch.ring_size
    scratch.places[k] = place + z * scratch.ring_size + scratch.plane_steps[unsigned(rank)]


@unrolled
def _prefetch(buffer: Buffer, at: int) -> None:
    buffer.prefetch(at)


@unrolled
def _enter(plane: Buffer, corner: int, stride: int, ring: Buffer, place: int, transform: str) -> None:
    _store(ring, place * PATCH, transpose(TRANSFORMS[transform].forward(_load(plane, corner, stride))))


@unrolled
def _gather(scratch: Any, k: int, size: int, depth: int, piloted: bool, transform: str) -> None:
    places = [scratch.places[k] + scratch.ring_size * z for z in range(depth)]
    for ring, group in zip(
        (scratch.noisy_ring, scratch.pilot_ring)[: 1 + piloted], scratch.group, strict=False
    ):
        for z, place in enumerate(places):
            _store(group, (k + z * size) * AREA, TRANSFORMS[transform].forward(_load(ring, place * PATCH)))
        _across_planes(group, k, size, depth, TRANSFORMS["dct"].forward)


@unrolled
def _scatter(scratch: Any, k: int, weight: Value, size: int, depth: int, transform: str) -> None:
    _across_planes(scratch.group.noisy, k, size, depth, TRANSFORMS["dct"].backward)
    first = scratch.places[k]
    for z in range(depth):
        place = first + scratch.ring_size * z
        columns = TRANSFORMS[transform].backward(_load(scratch.group.noisy, (k + z * size) * AREA))
        terms = zip(_load(scratch.sum_ring, place * PATCH), columns, KAISER, strict=True)
        _store(
            scratch.sum_ring, place * PATCH, [total + column * (weight * tap) for total, column, tap in terms]
        )
        scratch.weight_ring.store(place, scratch.weight_ring.load(place, lanes=1) + weight)


def _across_planes(
    group: Buffer, k: int, size: int, depth: int, transform: Callable[..., list[Value]]
) -> None:
    for at in range(0, AREA if depth > 1 else 0, PATCH):
        places = [(k + z * size) * AREA + at for z in range(depth)]
        for place, value in zip(
            places, transform([group.load(place, PATCH) for place in places]), strict=True
        ):
            group.store(place, value)


@unrolled
def _leave(scratch: Any, place: int, totals: Any, z: int, x: int, transform: str) -> None:
    columns, weights = _load(scratch.sum_ring, place * PATCH), scratch.weight_ring.load(place, PATCH)
    _store(scratch.sum_ring, place * PATCH, [weights.full(0)] * PATCH)
    scratch.weight_ring.store(place, weights.full(0))
    add_rows(totals, z, x, TRANSFORMS[transform].backward(transpose(columns)), weights)


def _load(buffer: Buffer, at: int, step: int = PATCH) -> list[Value]:
    return [buffer.load(at + i * step, lanes=PATCH) for i in range(PATCH)]


def _store(buffer: Buffer, at: int, vectors: list[Value]) -> None:
    for i, vector in enumerate(vectors):
        buffer.store(at + i * PATCH, vector)
