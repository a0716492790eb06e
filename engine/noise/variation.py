"""A factor on σ that changes smoothly over the plane and through a stack, or repeats from plane to plane."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.noise.blocks import Indices
from engine.noise.curve import Floats

Factors = tuple[float, ...]


@dataclass(frozen=True)
class Variation:
    """The product of its parts. Knots lie evenly from the first pixel or plane to the last."""

    shape: tuple[int, ...]
    """Of the image that was measured: the axes that stack planes, then the height and the width."""
    place: tuple[Factors, ...] = ()
    """Rows of knots over the plane."""
    stack: tuple[Factors, ...] = ()
    """Knots along each axis that stacks planes."""
    cycle: Factors = ()
    """For each plane in turn, over and over."""

    def __bool__(self) -> bool:
        return bool(self.place or self.stack or self.cycle)

    def for_shape(self, shape: tuple[int, ...]) -> "Variation":
        """The parts that mean something in an image of this shape."""
        return replace(
            self,
            place=self.place if shape[-2:] == self.shape[-2:] else (),
            stack=self.stack if shape[:-2] == self.shape[:-2] else (),
            cycle=self.cycle if math.prod(shape[:-2]) >= len(self.cycle) else (),
        )

    def at(self, planes: Any, rows: Any, columns: Any) -> Floats:
        """At these coordinates, which broadcast. Each value depends on its own coordinates alone."""
        factor = np.ones(np.shape(planes))
        if self.cycle:
            factor = factor * np.array(self.cycle)[planes % len(self.cycle)]
        if self.stack:
            indices = np.unravel_index(planes, self.shape[:-2])
            for knots, index, length in zip(self.stack, indices, self.shape, strict=False):
                factor = factor * np.interp(index, np.linspace(0, length - 1, len(knots)), knots)
        if self.place:
            table = np.pad(self.place, (0, 1), mode="edge")
            top, down = between(rows, self.shape[-2], len(self.place))
            left, across = between(columns, self.shape[-1], len(self.place[0]))
            upper, lower = (
                table[y, left] * (1 - across) + table[y, left + 1] * across for y in (top, top + 1)
            )
            factor = factor * (upper * (1 - down) + lower * down)
        return factor

    def over(self, plane: int, rows: range, columns: range) -> NDArray[np.float32]:
        """`at` every pixel of a box, but working along rows first, which is far quicker."""
        factor = replace(self, place=()).at(np.array(plane), 0, 0)
        if not self.place:
            return np.full((len(rows), len(columns)), factor, np.float32)
        knots = np.linspace(0, self.shape[-1] - 1, len(self.place[0]))
        at = np.arange(columns.start, columns.stop)
        lines = (
            factor * np.array([np.interp(at, knots, row) for row in (*self.place, self.place[-1])])
        ).astype("f4")
        top, down = between(np.arange(rows.start, rows.stop), self.shape[-2], len(self.place))
        return lines[top] + (lines[1:] - lines[:-1])[top] * down[:, None].astype(np.float32)


def between(index: Any, length: int, knots: int) -> tuple[Indices, Floats]:
    """The knot before each index along an axis, and how far it is towards the next."""
    position = np.minimum(index * (knots - 1) / max(length - 1, 1), knots - 1)
    before = np.asarray(position).astype(np.intp)
    return before, position - before
