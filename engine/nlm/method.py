"""NLM's parameters and presets."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from engine.method import parameter
from engine.multiscale import MultiScale, scales
from engine.nlm.stacks import NlmStackStage
from engine.nlm.stage import NlmStage


@dataclass(frozen=True)
class Nlm(MultiScale):
    summary = (
        "Patchwise non-local means: a weighted mean of similar patches. Faster than BM3D, and less exact."
    )
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3, "h": 0.75, "scales": 1, "stack_radius": 2, "depth_radius": 1},
        "default": {},
        "best": {"search_radius": 8, "h": 0.6, "scales": 3, "stack_radius": 4, "depth_radius": 3},
    }

    scales: int = scales(2)
    patch_size: int = parameter(5, "The side of a patch", range(1, 17, 2))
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
    stack_radius: int = parameter(3, "Across planes, this takes the place of search_radius", range(1, 8))
    depth_radius: int = parameter(2, "How many planes away to look for similar patches", range(1, 5))

    def stack_stages(self, depth: int) -> tuple[NlmStackStage, ...]:
        """At one scale, as a coarser one of one plane would be worse. The paper's averaging is for planes."""
        # Other planes offer better matches, which a larger patch tells apart, and weights can fall faster.
        (within,) = self.one_scale()
        within = replace(
            within, patch_size=self.patch_size + 2, search_radius=self.stack_radius, h=0.8 * self.h
        )
        return (NlmStackStage(within, self.depth_radius),) if within.pooled else ()

    def one_scale(self) -> tuple[NlmStage]:
        pooled = self.aggregation == "pooled"
        # Over the whole patch, flat patches with their many matches would outweigh an edge beside them.
        middle = self.patch_size // 4 * 2 + 1 if pooled else self.patch_size
        return (NlmStage(self.patch_size, self.search_radius, self.h, self.own_weight, pooled, middle),)
