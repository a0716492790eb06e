"""The parameters and presets of BM3D and its variants."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from engine.bm3d.groups import LARGEST_RADIUS, PATCH
from engine.bm3d.hierarchy import SMALLEST_RADIUS
from engine.bm3d.learned import fitted
from engine.bm3d.stage import Bm3dStage
from engine.method import parameter
from engine.multiscale import MultiScale
from engine.nlm.method import Nlm
from engine.stage import Stage

_GROUP_SIZES = (1, 2, 4, 8, 16, 32)
_PATCH_TRANSFORMS = ("bior1.5", "dct")
_FAST = {"search_radius": 5, "group_size": 8}
_LEARNED = {"shrinkage": "learned", "grid": "chessboard", "chroma_strength": 1.0}
_PLAIN_ONLY = (
    *("group_size", "match_threshold", "hard_threshold", "transform", "group_transform", "noisy_share"),
    *("steepness", "segments", "wiener_group_size", "wiener_match_threshold", "wiener_transform"),
    *("wiener_strength", "wiener_sharpness"),
)


@dataclass(frozen=True)
class Bm3dBasic(MultiScale):
    summary = "BM3D's first stage alone: hard thresholding. Twice as fast as bm3d, and rougher."
    presets: ClassVar[dict[str, dict[str, Any]]] = {"fast": _FAST, "default": {}, "best": {"step": 2}}

    search_radius: int = parameter(13, "How far to look for similar patches", range(1, LARGEST_RADIUS + 1))
    step: int = parameter(4, "Pixels between reference patches; 2 and 4 run fastest", range(1, PATCH + 1))
    grid: str = parameter(
        "square",
        "Within a plane, a chessboard leaves out every other reference, if step is 4 or less",
        ("square", "chessboard"),
    )
    search: str = parameter(
        "full", "Within a plane: try every place, or go from coarse to fine", ("full", "hierarchical")
    )
    segments: int = parameter(1, "With 2, a group keeps to the dark or the bright part of its window", (1, 2))
    group_size: int = parameter(16, "The most patches in a group in stage one", _GROUP_SIZES)
    match_threshold: float = parameter(
        400.0, "The largest mean squared difference within a group in stage one, in σ²", (0, 1e6)
    )
    hard_threshold: float = parameter(2.7, "Stage one drops coefficients under this many σ", (0, 100))
    steepness: float = parameter(0.0, "Above 0, a sigmoid this steep replaces that sudden drop", (0, 50))
    transform: str = parameter("bior1.5", "The patch transform in stage one", _PATCH_TRANSFORMS)
    group_transform: str = parameter("haar", "The transform across a group", ("haar", "hadamard", "dct"))
    chroma_strength: float = parameter(
        1.15, "The colour differences of RGB are shrunk this many times harder", (0.01, 100)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.search == "hierarchical" and (self.step % 2 or self.search_radius < SMALLEST_RADIUS):
            raise ValueError(
                f"search=hierarchical needs an even step, and a search_radius of {SMALLEST_RADIUS} or more"
            )

    def one_scale(self) -> tuple[Bm3dStage, ...]:
        hard = Bm3dStage(
            search_radius=self.search_radius,
            step=self.step,
            group_size=self.group_size,
            match_threshold=self.match_threshold,
            transform=self.transform,
            group_transform=self.group_transform,
            noise_multiple=self.hard_threshold,
            chroma_strength=self.chroma_strength,
            chessboard=self.grid == "chessboard",
            steepness=self.steepness,
            segmented=self.segments == 2,
            hierarchical=self.search == "hierarchical",
        )
        return (hard,)

    def line_stages(self) -> Sequence[Stage]:
        """A line's mirror images would fill each group with copies of one patch, which share their noise."""
        return Nlm().stages()


@dataclass(frozen=True)
class _TwoStages(Bm3dBasic):
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": _FAST
        | {
            "grid": "chessboard",
            "hard_threshold": 2.8,
            "wiener_group_size": 8,
            "wiener_strength": 1.05,
            "noisy_share": 0.7,
        },
        "default": {},
        "best": {"search_radius": LARGEST_RADIUS, "step": 2, "wiener_strength": 0.92, "scales": 2},
    }

    wiener_group_size: int = parameter(16, "The most patches in a group in stage two", _GROUP_SIZES)
    wiener_match_threshold: float = parameter(400.0, "The match threshold in stage two, in σ²", (0, 1e6))
    wiener_transform: str = parameter("dct", "The patch transform in stage two", _PATCH_TRANSFORMS)
    wiener_strength: float = parameter(0.95, "Stage two assumes this many times the noise", (0.01, 100))
    wiener_sharpness: float = parameter(
        0.4, "Bends stage two's shrinkage towards all or nothing; 0 is Wiener's own", (0, 1)
    )
    noisy_share: float = parameter(
        0.25, "Stage two matches on the first estimate with this share of the noisy image mixed in", (0, 1)
    )

    def one_scale(self) -> tuple[Bm3dStage, ...]:
        (hard,) = super().one_scale()
        wiener = replace(
            hard,
            grid_shift=self.step // 2,  # so that the stages' blocking errors do not line up
            group_size=self.wiener_group_size,
            match_threshold=self.wiener_match_threshold,
            transform=self.wiener_transform,
            noise_multiple=self.wiener_strength,
            sharpness=self.wiener_sharpness,
            noisy_share=self.noisy_share,
        )
        return hard, wiener


@dataclass(frozen=True)
class Bm3d(_TwoStages):
    summary = "Groups similar 8×8 patches and filters them together, also across planes and bands."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": _LEARNED | {"search_radius": 7, "depth_step": 4, "shrinkage": "learned-once"},
        "default": _LEARNED | {"search_radius": 15, "grid": "square"},
        "best": _LEARNED
        | {"search_radius": LARGEST_RADIUS, "step": 2, "scales": 2}
        | {"stack_radius": 7, "depth_radius": 4, "depth_step": 1},
    }

    shrinkage: str = parameter(
        "plain",
        "Learned from photographs, in two stages or in one; or the paper's, with its exact search",
        ("learned", "learned-once", "plain"),
    )
    stack_radius: int = parameter(5, "Across planes, this takes the place of search_radius", range(1, 8))
    depth_radius: int = parameter(2, "How many planes away to look for similar patches", range(5))
    patch_depth: int = parameter(4, "How many planes a patch spans", (2, 4))
    depth_step: int = parameter(2, "Planes between reference patches", range(1, 5))

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _PLAIN_ONLY if self.shrinkage != "plain" else ():
            if getattr(self, name) != getattr(_TwoStages, name):
                raise ValueError(f"{name} needs shrinkage=plain, as the learned one is fitted to its default")

    @classmethod
    def from_preset(cls, preset: str, given: Mapping[str, Any]) -> "Bm3d":
        """Giving a parameter of the paper's shrinkage asks for that, which has presets of its own."""
        values = cls.presets[preset]
        if given.get("shrinkage", "plain" if given.keys() & _PLAIN_ONLY else None) == "plain":
            values = values | asdict(_TwoStages.from_preset(preset, {})) | {"shrinkage": "plain"}
        return cls(**{**values, **given})

    def one_scale(self) -> tuple[Bm3dStage, ...]:
        first, *later = self._stages("plane")
        if self.shrinkage == "learned":  # Its first stage only guides the second, and gains little from more.
            near = max(self.search_radius // 2, min(self.search_radius, 5))
            first = replace(first, search_radius=near, chessboard=True, hierarchical=False)
        return first, *later

    def stack_stages(self, depth: int) -> tuple[Bm3dStage, ...]:
        if self.shrinkage == "plain":  # The paper's method is for planes.
            return ()
        patch = min(self.patch_depth, 4 if depth >= 4 else 2)
        # A stack of few planes has fewer to look in, so the window is as much wider.
        reach = min(self.depth_radius, depth - patch)
        side = (2 * self.stack_radius + 1) * ((2 * self.depth_radius + 1) / (2 * reach + 1)) ** 0.5
        window: dict[str, Any] = {"search_radius": int(side - 1) // 2, "depth_radius": reach, "depth": patch}
        window |= {"depth_step": min(self.depth_step, patch), "hierarchical": False}
        if depth >= 4:  # References overlap across planes too, so half of them are enough.
            window["chessboard"] = True
        return tuple(replace(stage, **window) for stage in self._stages("stack"))

    def _stages(self, kind: str) -> tuple[Bm3dStage, ...]:
        stages = super().one_scale()
        if self.shrinkage == "plain":
            return stages
        tables = fitted(f"{self.shrinkage}-{kind}"), fitted(f"{self.shrinkage}-{kind}-colour")
        # The weights are fitted against the noise itself. If they are for one stage, there is no second.
        pairs = zip(stages, zip(*tables, strict=True), strict=False)
        return tuple(replace(stage, noise_multiple=1.0, weights=weights) for stage, weights in pairs)


@dataclass(frozen=True)
class Bm3dPw(_TwoStages):
    summary = "BM3D whose groups weigh by the probability that their patches are alike. Scores below bm3d."

    def one_scale(self) -> tuple[Bm3dStage, ...]:
        return tuple(replace(stage, probabilistic=True) for stage in super().one_scale())
