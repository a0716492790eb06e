"""Boxes within a stack of planes, and the halos around them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.stage import StackStage, Tile


class Halo(NamedTuple):
    planes: int = 0
    rows: int = 0
    columns: int = 0

    @classmethod
    def of(cls, stages: Iterable[StackStage]) -> "Halo":
        """That of all the stages, run one after another."""
        return cls(*map(sum, zip(*((s.depth_halo, s.halo, s.halo) for s in stages), strict=True)))


@dataclass(frozen=True)
class Extent:
    spans: tuple[range, ...]
    """Its planes, rows and columns."""
    lengths: tuple[int, ...]
    """Those of the whole stack."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    @property
    def tile(self) -> Tile:
        (planes, rows, columns), (depth, height, width) = self.spans, self.lengths
        return Tile(rows, columns, (height, width), planes, depth)

    def grown(self, halo: Halo) -> "Extent":
        """With as much of the halo as the stack has."""
        axes = zip(self.spans, halo, self.lengths, strict=True)
        return Extent(
            tuple(range(max(s.start - by, 0), min(s.stop + by, n)) for s, by, n in axes), self.lengths
        )

    def within(self, outer: "Extent") -> tuple[Any, ...]:
        """Where it lies in an array whose last axes hold `outer`."""
        pairs = zip(self.spans, outer.spans, strict=True)
        return ..., *(slice(span.start - held.start, span.stop - held.start) for span, held in pairs)

    def with_halo(self, block: NDArray[Any], held: "Extent", halo: Halo) -> NDArray[Any]:
        """This box and its halo, out of (..., planes, y, x). Past the border of a plane it is mirrored."""
        inside = block[self.grown(halo).within(held)]
        axes = zip(self.spans[1:], halo[1:], self.lengths[1:], strict=True)
        missing = [(max(by - span.start, 0), max(span.stop + by - length, 0)) for span, by, length in axes]
        if any(map(any, missing)):
            inside = np.pad(inside, [*[(0, 0)] * (block.ndim - 2), *missing], mode="symmetric")
        return np.require(inside, requirements=["C", "W"])
