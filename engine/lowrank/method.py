"""The parameters and presets of the low-rank method, and the recipe of each round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from engine.bm3d.groups import LARGEST_RADIUS
from engine.bm3d.method import Bm3d
from engine.lowrank.filtering import LARGEST_GROUP, Regression
from engine.lowrank.stage import Recipe, Round
from engine.method import Method, parameter
from engine.stage import Stage

# `python -m benchmarks.lowrank FOLDER` fits the last four columns.
# Patch size, between patches, basis share, feedback, ridge, gain
WHITE = (
    (7, False, 0.444, 0.473, 2.21, 1.656),
    (6, True, -0.254, 0.337, 1.2, 1.92),
    (5, False, 0.094, 0.164, 1.62, 1.353),
    (6, True, 0.012, 0.136, 2.72, 1.64),
)
CORRELATED = (
    (7, False, 0.568, 0.31, 1.36, 2.0),
    (6, False, -0.521, 0.093, 3.108, 2.0),
    (5, False, 0.084, 0.064, 3.803, 1.725),
    (6, False, 0.081, 0.038, 14.452, 2.0),
)

Table = Sequence[Sequence[Any]]


@dataclass(frozen=True)
class LowRank(Method):
    summary = (
        "Improves on bm3d in four rounds, each shrinking every group in a basis of its own. The slowest."
    )
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 13, "group_size": 32},
        "default": {},
        "best": {"step": 2, "pilot": "best"},
    }

    search_radius: int = parameter(
        LARGEST_RADIUS, "How far to look for similar patches", range(1, LARGEST_RADIUS + 1)
    )
    step: int = parameter(4, "Pixels between reference patches", (2, 4))
    group_size: int = parameter(LARGEST_GROUP, "The most patches in a group", (16, 32, LARGEST_GROUP))
    pilot: str = parameter("default", "The preset of bm3d that gives the first estimate", tuple(Bm3d.presets))

    def stages(self) -> Sequence[Stage]:
        return *self.first_estimate(), *self.rounds(WHITE, CORRELATED)

    def line_stages(self) -> Sequence[Stage]:
        return Bm3d().line_stages()

    def first_estimate(self) -> Sequence[Stage]:
        pilot = Bm3d(**Bm3d.presets[self.pilot])
        return replace(pilot, search_radius=min(pilot.search_radius, self.search_radius)).stages()

    def rounds(self, white: Table, correlated: Table) -> list[Round]:
        # A group holds no more than its window, whose least has nine patches.
        size = min(self.group_size, 2 ** (((2 * self.search_radius + 1) ** 2).bit_length() - 1))
        return [
            # Each has a grid of its own, so that their blocking errors do not line up.
            Round(self.search_radius, self.step, size, (number, -number), *map(_recipe, rows))
            for number, rows in enumerate(zip(white, correlated, strict=True))
        ]


def _recipe(row: Sequence[Any]) -> Recipe:
    return Recipe(Regression(*row[:-1]), row[-1])
