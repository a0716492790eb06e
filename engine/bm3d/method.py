"""BM3D's parameters and presets."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from engine.bm3d.matching import LARGEST_RADIUS, PATCH
from engine.bm3d.stage import Bm3dStage
from engine.method import Method, parameter

_GROUP_SIZES = (1, 2, 4, 8, 16, 32)
_PATCH_TRANSFORMS = ("bior1.5", "dct")


@dataclass(frozen=True)
class Bm3d(Method):
    summary = "Groups similar 8×8 patches and filters them together, in two stages. The best quality."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 5, "group_size": 8, "wiener_group_size": 8, "wiener_strength": 1.05},
        "default": {},
        "best": {"search_radius": 22, "step": 2, "wiener_strength": 0.92},
    }

    search_radius: int = parameter(15, "How far to look for similar patches", range(1, LARGEST_RADIUS + 1))
    step: int = parameter(4, "Pixels between reference patches; 2 and 4 run fastest", range(1, PATCH + 1))
    group_size: int = parameter(16, "The most patches in a group, in stage one", _GROUP_SIZES)
    wiener_group_size: int = parameter(16, "The same in stage two", _GROUP_SIZES)
    match_threshold: float = parameter(
        400.0, "The largest mean squared difference within a group in stage one, in σ²", (0, 1e6)
    )
    wiener_match_threshold: float = parameter(400.0, "The same in stage two", (0, 1e6))
    hard_threshold: float = parameter(2.7, "Stage one drops coefficients under this many σ", (0, 100))
    wiener_strength: float = parameter(0.95, "Stage two assumes this many times the noise", (0.01, 100))
    wiener_sharpness: float = parameter(
        0.4, "Bends stage two's shrinkage towards all or nothing; 0 is Wiener's own", (0, 1)
    )
    chroma_strength: float = parameter(
        1.15, "Both stages shrink the colour differences of RGB this many times harder", (0.01, 100)
    )
    noisy_share: float = parameter(
        0.25, "Stage two matches on the first estimate with this share of the noisy image mixed in", (0, 1)
    )
    transform: str = parameter("bior1.5", "The patch transform in stage one", _PATCH_TRANSFORMS)
    wiener_transform: str = parameter("dct", "The same in stage two", _PATCH_TRANSFORMS)
    group_transform: str = parameter("haar", "The transform across a group", ("haar", "hadamard", "dct"))

    def stages(self) -> tuple[Bm3dStage, ...]:
        hard = Bm3dStage(
            search_radius=self.search_radius,
            step=self.step,
            grid_shift=0,
            group_size=self.group_size,
            match_threshold=self.match_threshold,
            transform=self.transform,
            group_transform=self.group_transform,
            noise_multiple=self.hard_threshold,
            chroma_strength=self.chroma_strength,
            sharpness=self.wiener_sharpness,
            noisy_share=self.noisy_share,
        )
        wiener = replace(
            hard,
            grid_shift=self.step // 2,  # so that the stages' blocking errors do not line up
            group_size=self.wiener_group_size,
            match_threshold=self.wiener_match_threshold,
            transform=self.wiener_transform,
            noise_multiple=self.wiener_strength,
        )
        return hard, wiener
