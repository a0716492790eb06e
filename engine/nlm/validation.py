"""Similarity validation (Sharifymoghaddam, 2015, §3.2.1 and appendix).

A pixel's distances are sorted, and held against the most that noise alone would give at each rank. The first
that is too large, and all after it, get no weight. The lower bound of the thesis is not applied: a patch that
is nearer than noise explains is not dissimilar.

The bounds treat the distances as independent, but all share the noise of the pixel's own patch, and in
texture none is within them. So the nearest patches are trusted, and the bounds rise to meet the last.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, pull, shift_of, vectors, with_those_before
from engine.nlm.distances import Square, weigh
from engine.nlm.offsets import Offsets, expected_square, total_variance
from engine.nlm.sorting import RUN, sort, sorting_network
from engine.nlm.weights import ChiSquare, Scaled, freedom_apart
from engine.simd import LANES, Array, aligned_zeros, unrolled
from engine.stage import Covariance


class Validation(NamedTuple):
    unit: Scaled
    """Makes a distance in pure noise 1 on average."""
    bounds: Array
    anchor: int
    typical: float
    """All bounds rise by what the distance of rank `anchor`, the last trusted one, exceeds `typical`."""
    network: Array
    distances: Array
    """A plane of the block for each offset."""
    ranked: Array
    """All the distances of one vector of pixels."""
    rejected: Array
    """How many patches each pixel of the block rejects."""


def make_validation(
    block: Block, covariance: Covariance, offsets: Offsets, patch: int, tolerance: float, trusted_share: float
) -> Validation:
    count, freedom = 2 * len(offsets.dy), freedom_apart(covariance, patch)

    def quantile(probability: Any) -> Any:
        return gammaincinv(freedom / 2, np.minimum(probability, 1)) / (freedom / 2)

    # The largest F with F − tolerance · √(F (1 − F) / count) ≤ share: the thesis's eq. 1.9, solved for F.
    share, slack = np.arange(1, count + 1) / count, tolerance**2 / count
    bounds = quantile((share + slack / 2 + np.sqrt(slack * share * (1 - share) + slack**2 / 4)) / (1 + slack))
    trusted = math.ceil(trusted_share * count)
    bounds[:trusted] = bounds[-1] = np.inf  # at the last rank F is 1, but for rounding
    expected = np.maximum(expected_square(covariance, offsets), 1e-3 * total_variance(covariance))
    return Validation(
        unit=Scaled((1 / (patch**2 * expected)).astype(np.float32)),
        bounds=bounds.astype(np.float32),
        anchor=max(trusted - 1, 0),
        typical=float(quantile((trusted - 0.5) / count)) if trusted else math.inf,
        network=sorting_network(count // RUN),
        distances=aligned_zeros((count // 2, *block.weights.shape)),
        ranked=aligned_zeros((count, LANES)),
        rejected=aligned_zeros(block.weights.shape),
    )


@inlined
def validate(block: Block, offsets: Offsets, test: Validation, core: Box, patch: int, channels: int) -> int:
    """Put each pixel's first rejected distance in `block.spare`, and count the rejected patches."""
    shifts, rejected = offsets.dy * block.stride + offsets.dx, 0
    for i, shift in enumerate(shifts):
        box = with_those_before(core, offsets.dy[i], offsets.dx[i])
        weigh(block, Square(), test.unit, i, shift, box, test.distances[i], patch, channels)
    block.spare[:] = np.inf
    test.rejected[:] = 0
    for y in range(core.top, core.bottom):
        for x in vectors(core, 0):
            for i, shift in enumerate(shifts):
                _collect(block, test, i, y * block.stride + x, shift)
            sort(test.ranked, test.network)
            for onwards in range(RUN, len(test.bounds) + 1, RUN):
                _judge(block, test, y * block.stride + x, len(test.bounds) - onwards, float(onwards))
        for x in range(core.left, core.right):
            rejected += int(test.rejected[y, x])
    return rejected


@inlined
def average_valid(
    block: Block, offsets: Offsets, test: Validation, law: ChiSquare, core: Box, patch: int, channels: int
) -> None:
    block.totals[:] = 1
    for i in range(len(offsets.dy)):
        box = with_those_before(core, offsets.dy[i], offsets.dx[i])
        shift = shift_of(block, offsets, i)
        weigh(block, Square(), law, i, shift, box, block.weights, patch, channels)
        for y in range(core.top, core.bottom):
            for x in vectors(core, 0):
                _pull(block, test, i, y * block.stride + x, shift, channels)


@unrolled
def _collect(block: Any, test: Any, i: int, at: int, shift: int) -> None:
    test.ranked.store(i * 2 * LANES, test.distances.load(i * block.plane_size + at))
    test.ranked.store(i * 2 * LANES + LANES, test.distances.load(i * block.plane_size + at - shift))


@unrolled
def _judge(block: Any, test: Any, at: int, first: int, onwards: Any) -> None:
    """A run of ranks. They come in falling order, so the lowest that fails is the one that stays."""
    rise = (test.ranked.load(test.anchor * LANES) - test.typical).maximum(0)
    cutoff, rejected = block.spare.load(at), test.rejected.load(at)
    for k in reversed(range(RUN)):
        distance = test.ranked.load((first + k) * LANES)
        fails = distance - rise > test.bounds[first + k]
        cutoff, rejected = distance.where(fails, cutoff), (onwards - k).where(fails, rejected)
    block.spare.store(at, cutoff)
    test.rejected.store(at, rejected)


@unrolled
def _pull(block: Any, test: Any, i: int, at: int, shift: int, channels: int) -> None:
    ahead, behind = (
        block.weights.load(j).where(block.spare.load(at) > test.distances.load(i * block.plane_size + j), 0)
        for j in (at, at - shift)
    )
    pull(block, at, [(shift, ahead), (shift * -1, behind)], channels)
