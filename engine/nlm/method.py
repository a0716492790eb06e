"""NLM's parameters and presets."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from engine.method import parameter
from engine.multiscale import MultiScale, scales
from engine.nlm.sizes import TwoSizes
from engine.nlm.stacks import NlmStackStage
from engine.nlm.stage import NlmStage
from engine.stage import EachPlane, StackStage, Stage


@dataclass(frozen=True)
class Nlm(MultiScale):
    summary = (
        "Patchwise non-local means: a weighted mean of similar patches. Faster than BM3D, and less exact."
    )
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3, "h": 0.75, "scales": 1, "depth_radius": 1},
        "default": {},
        "best": {
            "search_radius": 8,
            "h": 0.6,
            "scales": 3,
            "patch_growth": 4,
            "stack_radius": 3,
            "depth_radius": 4,
        },
    }

    scales: int = scales(2)
    patch_size: int = parameter(5, "The side of a patch", range(1, 17, 2))
    patch_growth: int = parameter(
        0,
        "How much wider a patch is where the image is plain; it takes over twice the time",
        (0, 2, 4),
    )
    search_radius: int = parameter(5, "How far to look for similar patches", range(1, 33))
    h: float = parameter(0.65, "How fast a weight falls with distance, in σ; more is smoother", (0.01, 100))
    aggregation: str = parameter(
        "pooled",
        "A pixel pools the weights of the patches around it, or averages their estimates, which is slower",
        ("pooled", "averaged"),
    )
    own_weight: float = parameter(
        0.3, "What a patch weighs in its own mean; when averaged, that of its best match if more", (1e-6, 1)
    )
    stack_radius: int = parameter(2, "Across planes, this takes the place of search_radius", range(1, 8))
    depth_radius: int = parameter(3, "How many planes away to look for similar patches", range(1, 5))

    def stack_stages(self, depth: int) -> tuple[StackStage, ...]:
        """At one scale, as a coarser one of one plane would be worse. The paper's averaging is for planes."""
        if self.aggregation != "pooled":
            return ()
        # Other planes offer better matches, which a larger patch tells apart, and weights can fall faster.
        stages = [
            NlmStackStage(
                replace(s, patch_size=s.patch_size + 2, search_radius=self.stack_radius, h=0.8 * s.h),
                self.depth_radius,
            )
            for s in self._each_size()
        ]
        return (TwoSizes(*stages) if self.patch_growth else stages[0],)

    def one_scale(self) -> tuple[Stage]:
        stages = self._each_size()
        return (TwoSizes(*map(EachPlane, stages)) if self.patch_growth else stages[0],)

    def _each_size(self) -> list[NlmStage]:
        pooled, stages = self.aggregation == "pooled", []
        for side in sorted({self.patch_size, self.patch_size + self.patch_growth}):
            # Over the whole patch, flat patches with their many matches would outweigh an edge beside them.
            middle = side // 4 * 2 + 1 if pooled else side
            # In noise, a mean of n squares strays by 1 / √n. So h² does too.
            h = self.h * (self.patch_size / side) ** 0.5
            stages.append(NlmStage(side, self.search_radius, h, self.own_weight, pooled, middle))
        return stages
