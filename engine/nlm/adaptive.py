"""Pixelwise weights whose h may differ from pixel to pixel (Zimmer, Didas and Weickert, 2008, §4.2).

A pair then has one distance but two weights. `block.weights` holds the distances, in σ², and `block.spare`
each pixel's 1 / h².
"""

from typing import Any, NamedTuple

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, pull, shift_of, vectors, with_those_before
from engine.nlm.discs import Disc
from engine.nlm.distances import Masked, Tapered, weigh
from engine.nlm.offsets import Offsets
from engine.nlm.weights import Scaled
from engine.powers import exp2, inverse_root
from engine.simd import Array, Value, add_up, unrolled

ADAPTATIONS = ("none", "deviation", "best-match")
_BEST_MATCH = ADAPTATIONS.index("best-match")

COPY = 0.01
"""A match nearer than this many σ² is a copy, as in the mirrored border, and says nothing about h."""
_NO_MATCH = 1e30


class Falloff(NamedTuple):
    """With t = max(d² − expected, 0) / h², a weight is 2 ^ (linear · t + quadratic · t²)."""

    expected: Array
    linear: float
    quadratic: float
    rate: float
    """1 / h², before it is adapted."""
    adaptation: int
    variance: float
    own: float


@inlined
def adapt(
    block: Block,
    shape: Any,
    offsets: Offsets,
    unit: Scaled,
    falloff: Falloff,
    core: Box,
    patch: int,
    channels: int,
    rows: int,
) -> None:
    by_match = falloff.adaptation == _BEST_MATCH
    block.totals[:] = falloff.own
    block.spare[:] = _NO_MATCH if by_match else falloff.rate
    for sweep in range(0 if by_match else 1, 2):
        if sweep and falloff.adaptation:
            for y in range(core.top, core.bottom):
                for x in vectors(core, 0):
                    if by_match:
                        _rate_by_match(block, falloff, y * block.stride + x)
                    else:
                        _rate_by_deviation(block, shape, falloff, y * block.stride + x, patch, channels)
        for i in range(len(offsets.dy)):
            box = with_those_before(core, offsets.dy[i], offsets.dx[i])
            shift = shift_of(block, offsets, i)
            weigh(block, shape, unit, i, shift, box, block.weights, patch, channels, rows)
            for y in range(core.top, core.bottom):
                for x in vectors(core, 0):
                    if sweep:
                        _pull(block, shape, falloff, i, y * block.stride + x, shift, channels)
                    else:
                        _keep_best(block, y * block.stride + x, shift)


@unrolled
def _keep_best(block: Any, at: int, shift: int) -> None:
    best = block.spare.load(at)
    for distance in (block.weights.load(at), block.weights.load(at - shift)):
        best = best.minimum(distance.where(distance > COPY, _NO_MATCH))
    block.spare.store(at, best)


@unrolled
def _rate_by_match(block: Any, falloff: Any, at: int) -> None:
    best = block.spare.load(at)
    block.spare.store(at, falloff.rate / best)


@unrolled
def _rate_by_deviation(block: Any, shape: Any, falloff: Any, at: int, patch: int, channels: int) -> None:
    """h grows with the root of the patch's standard deviation."""
    points, squares = (Disc if isinstance(shape, Disc) else Tapered).points(patch), []
    for channel in range(channels):
        values = [
            block.pixels.load(at + block.plane_size * channel + block.stride * y + x) for y, x in points
        ]
        mean = add_up(values) / len(points)
        squares += [d * d for d in (value - mean for value in values)]
    variance = (add_up(squares) / (falloff.variance * len(points))).maximum(1e-6)
    block.spare.store(at, inverse_root(variance) * falloff.rate)


@unrolled
def _pull(block: Any, shape: Any, falloff: Any, i: int, at: int, shift: int, channels: int) -> None:
    def weight(distance: Value) -> Value:
        t = (distance - falloff.expected[i]).maximum(0) * block.spare.load(at)
        return exp2(t * (t * falloff.quadratic + falloff.linear))

    ahead, behind = weight(block.weights.load(at)), weight(block.weights.load(at - shift))
    pulls = [(shift, ahead), (shift * -1, behind)]
    pull(block, at, pulls, channels)
    if isinstance(shape, Masked):
        shape.tally(block, i, at, pulls, channels)
