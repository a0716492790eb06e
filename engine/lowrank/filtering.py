"""The ridge regression within each group. As many groups as there are lanes are filtered at once.

With a row for each patch and their mean taken off, X is the basis and Z is what is filtered. The noise that
is found in Z is Z (XᵀX + λN)⁻¹ λN, where N is the noise's covariance within a patch: each pixel is told from
the patch's other pixels. With X and Z transposed and N = 1, each patch is told from the other patches.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.jit import inlined, kernel
from engine.lowrank.matrices import BLOCK, COLUMNS, ROW, add_product, add_scatter, divide, matrix
from engine.simd import LANES, Array, Buffer, Value, aligned_zeros, transpose, unrolled

LARGEST_GROUP = 64

_RUN = 8
"""Pixels that are moved at once. Those beyond a patch's row are overwritten, or weigh nothing."""

_ADAPTATION = 1.35
"""An estimate that lacks less of the noisy plane has kept more noise. So fast does log λ rise with that."""
_MOST_REMOVED = 3.0

_ROWS = LARGEST_GROUP + _RUN
_FOUND = LARGEST_GROUP * _RUN * _RUN + LANES
SCRATCH_BYTES = 4 * LANES * (5 * _ROWS * COLUMNS + _FOUND + 4 * LARGEST_GROUP)


class Regression(NamedTuple):
    patch_size: int
    between_patches: bool
    basis_share: float
    """X is the estimate, with this share of what it lacks of the noisy plane."""
    feedback: float
    """Z is the same with this share."""
    ridge: float
    """λ, for each row and each unit of the variance that is fed back."""


class Groups(NamedTuple):
    """As indices into the flattened plane."""

    references: Array
    offsets: Array
    members: Array
    """(group, member): indices into `offsets`."""


class _Scratch(NamedTuple):
    basis: Array
    patches: Array
    square: Array
    factor: Array
    corners: Array
    """(member, lane)"""
    means: Array
    """Of the estimate and of what it has removed, for one pixel of a patch."""
    ridges: Array
    found: Array
    """(lane, member, row, column)"""


class _Noise(NamedTuple):
    variance: float
    correlation: Array
    is_white: bool


class _Totals(NamedTuple):
    sums: Array
    starts: Array
    inside: Array
    """1 for each pixel of a run that belongs to the patch."""


class _Layout(NamedTuple):
    """Of a group in a matrix."""

    members: int
    side: int
    next_member: int
    next_pixel: int


def find_noise(
    noisy: Array, estimate: Array, groups: Groups, regression: Regression, noise: Array
) -> tuple[Array, Array]:
    """At each pixel, the sum of the noise that its groups find there, and how many patches start there.

    `noise` is the covariance of a patch's pixels, or only their variance, as a 1×1 matrix, if it is white.
    """
    scratch = _Scratch(
        matrix(_ROWS),
        matrix(_ROWS),
        matrix(_ROWS),
        matrix(_ROWS),
        np.empty((groups.members.shape[1], LANES), np.intp),
        aligned_zeros((2, LANES)),
        aligned_zeros((LANES,)),
        aligned_zeros((LANES, _FOUND)),
    )
    variance, correlation = noise[0, 0], matrix(_ROWS)
    correlation[:] = np.eye(_ROWS, COLUMNS)[..., None]
    correlation[: len(noise), : len(noise)] = noise[..., None] / variance
    sums, starts = np.zeros((2, *noisy.shape), np.float32)
    inside = (np.arange(_RUN) < regression.patch_size).astype(np.float32)
    spread = _Noise(float(variance), correlation, len(noise) == 1)
    _filter(noisy, estimate, groups, regression, spread, scratch, _Totals(sums, starts.ravel(), inside))
    return sums, starts


@kernel
def _filter(
    noisy: Array,
    estimate: Array,
    groups: Groups,
    regression: Regression,
    noise: _Noise,
    scratch: _Scratch,
    totals: _Totals,
) -> None:
    (count, size), side = groups.members.shape, regression.patch_size
    area = side * side
    height, width, terms = size, (area + BLOCK - 1) & -BLOCK, size
    layout = _Layout(size, side, ROW, LANES)
    if regression.between_patches:
        height, width, terms, layout = width, height, area, _Layout(size, side, LANES, ROW)
    ridge = regression.ridge * regression.feedback**2 * terms * noise.variance
    for first in range(0, count, LANES):
        for lane in range(LANES):
            group = min(first + lane, count - 1)
            for member in range(size):
                scratch.corners[member, lane] = (
                    groups.references[group] + groups.offsets[groups.members[group, member]]
                )
        _gather(noisy, estimate, layout, regression, scratch)
        for lane in range(LANES):
            removed = min(scratch.ridges[lane] / (size * area * noise.variance), _MOST_REMOVED)
            scratch.ridges[lane] = ridge * np.exp(_ADAPTATION * (1 - removed))
        for row in range(width):
            for column in range((row | (BLOCK - 1)) + 1):
                _start_square(scratch, noise.correlation, row * ROW + column * LANES)
        add_scatter(scratch.square, scratch.basis, height, width)
        divide(scratch.patches, scratch.square, scratch.factor, height, width)
        found = scratch.patches
        if not noise.is_white:
            found = scratch.basis
            for row in range(height):
                for column in range(width):
                    _clear(found, row * ROW + column * LANES)
            add_product(found, scratch.patches, noise.correlation, height, width)
        _scatter(found, layout, min(count - first, LANES), scratch, totals)


@inlined
def _gather(
    noisy: Array, estimate: Array, layout: _Layout, regression: Regression, scratch: _Scratch
) -> None:
    """Fill `basis` and `patches`, and leave in `ridges` the sum of the squares that the estimate lacks."""
    size, side, next_member, next_pixel = layout
    for member in range(size):
        for y in range(side):
            at = member * next_member + y * side * next_pixel
            _read_run(
                estimate, scratch.corners, member * LANES, y * noisy.shape[1], scratch.basis, at, next_pixel
            )
            _read_run(
                noisy, scratch.corners, member * LANES, y * noisy.shape[1], scratch.patches, at, next_pixel
            )
        for pixel in range(side * side, side * side + BLOCK):
            _clear(scratch.basis, member * next_member + pixel * next_pixel)
            _clear(scratch.patches, member * next_member + pixel * next_pixel)
    _clear(scratch.ridges, 0)
    for pixel in range(side * side):
        _clear(scratch.means, 0)
        _clear(scratch.means, LANES)
        for member in range(size):
            _add_to_means(scratch, member * next_member + pixel * next_pixel, 1 / size)
        for member in range(size):
            at = member * next_member + pixel * next_pixel
            _centre_and_mix(scratch, at, regression.basis_share, regression.feedback)


@inlined
def _scatter(found: Array, layout: _Layout, lanes: int, scratch: _Scratch, totals: _Totals) -> None:
    """A pixel gets its terms in the order of the groups, whichever of them shared a vector."""
    size, side, next_member, next_pixel = layout
    for member in range(size):
        for y in range(side):
            at = member * next_member + y * side * next_pixel
            _part_lanes(found, at, next_pixel, scratch, (member * side + y) * _RUN)
    for lane in range(lanes):
        for member in range(size):
            corner = scratch.corners[member, lane]
            totals.starts[corner] += 1
            for y in range(side):
                at = lane * _FOUND + (member * side + y) * _RUN
                _add_run(totals.sums, corner + y * totals.sums.shape[1], scratch.found, at, totals.inside)


@unrolled
def _read_run(
    plane: Buffer, corners: Buffer, first: int, shift: int, to: Buffer, at: Value, apart: Value
) -> None:
    for part in range(0, LANES, _RUN):
        runs = [plane.load(corners[first + (part + lane)] + shift, _RUN) for lane in range(_RUN)]
        for x, pixels in enumerate(transpose(runs)):
            to.store(at + apart * x + part, pixels)


@unrolled
def _part_lanes(found: Buffer, at: Value, apart: Value, scratch: Any, to: int) -> None:
    for part in range(0, LANES, _RUN):
        ridges = scratch.ridges.load(part, _RUN)
        pixels = [found.load(at + apart * x + part, _RUN) * ridges for x in range(_RUN)]
        for lane, run in enumerate(transpose(pixels)):
            scratch.found.store(to + (part + lane) * _FOUND, run)


@unrolled
def _add_run(sums: Buffer, to: int, found: Buffer, at: int, inside: Buffer) -> None:
    sums.store(to, sums.load(to, _RUN) + found.load(at, _RUN).where(inside.load(0, _RUN) > 0, 0))


@unrolled
def _clear(vectors: Buffer, at: int) -> None:
    vectors.store(at, vectors.load(at).full(0))


@unrolled
def _add_to_means(scratch: Any, at: int, weight: float) -> None:
    estimate = scratch.basis.load(at)
    for place, values in ((0, estimate), (LANES, scratch.patches.load(at) - estimate)):
        scratch.means.store(place, scratch.means.load(place) + values * weight)


@unrolled
def _centre_and_mix(scratch: Any, at: int, basis_share: float, feedback: float) -> None:
    estimate = scratch.basis.load(at)
    removed = scratch.patches.load(at) - estimate - scratch.means.load(LANES)
    estimate -= scratch.means.load(0)
    scratch.basis.store(at, estimate + removed * basis_share)
    scratch.patches.store(at, estimate + removed * feedback)
    scratch.ridges.store(0, scratch.ridges.load(0) + removed * removed)


@unrolled
def _start_square(scratch: Any, correlation: Buffer, at: int) -> None:
    scratch.square.store(at, correlation.load(at) * scratch.ridges.load(0))
