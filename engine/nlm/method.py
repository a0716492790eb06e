"""NLM's parameters and presets."""

from dataclasses import dataclass
from typing import Any, ClassVar

from engine.method import Method, parameter
from engine.nlm.patchwise import PatchwiseStage


@dataclass(frozen=True)
class Nlm(Method):
    summary = "Patchwise non-local means: averages similar patches. Gentler on fine texture than it is sharp."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3},
        "default": {},
        "best": {"search_radius": 7},
    }

    patch_size: int = parameter(5, "The side of a patch", range(1, 17, 2))
    search_radius: int = parameter(5, "How far to look for similar patches", range(1, 33))
    h: float = parameter(0.65, "How fast a weight falls with distance, in σ; more is smoother", (0.01, 100))
    least_own_weight: float = parameter(
        0.01, "A patch weighs as much as its best match, but no less than this", (1e-6, 1)
    )

    def stages(self) -> tuple[PatchwiseStage]:
        return (PatchwiseStage(self.patch_size, self.search_radius, self.h, self.least_own_weight),)
