"""The parameters and presets of the pixelwise variants of NLM."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from engine.method import Method, parameter
from engine.nlm.adaptive import ADAPTATIONS
from engine.nlm.pixelwise import PixelwiseStage
from engine.nlm.probabilistic import PnlmStage, RestoreResidual, ValidatedStage
from engine.nlm.slices import SlicesStage
from engine.stage import Stage

_SIDES = range(3, 17, 2)
_H = "How fast a weight falls with distance, in σ; more is smoother"
_CENTRE = "What a patch's centre counts in the distance"
_RADIUS = "How far to look for similar patches"


@dataclass(frozen=True)
class _Pixelwise(Method):
    patch_size: int = parameter(7, "The width of a patch", _SIDES)
    search_radius: int = parameter(5, _RADIUS, range(1, 33))
    h: float = parameter(0.9, _H, (0.01, 100))
    adaptive: str = parameter(
        "none",
        "Scales h at each pixel: by the root of its patch's deviation, or by the distance of its best match",
        ADAPTATIONS,
    )
    kernel_width: float = parameter(
        3.0, "A pixel this far from a patch's centre counts 1/e in the distance; 1000 is flat", (0.5, 1000)
    )
    centre_weight: float = parameter(1.0, _CENTRE, (0, 1))
    noise_correction: float = parameter(
        1.0, "The share of the distance that noise explains which is taken off", (0, 1)
    )
    power: int = parameter(1, "A weight is exp(−(d² / h²) ^ power)", (1, 2))
    own_weight: float = parameter(1.0, "What a pixel weighs in its own mean", (1e-6, 1))


@dataclass(frozen=True)
class NlmPixel(_Pixelwise):
    summary = "Pixelwise non-local means, with a Gaussian patch kernel and a fixed or locally adaptive h."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3, "h": 1.0},
        "default": {},
        "best": {"search_radius": 7, "adaptive": "deviation", "h": 0.63},
    }

    screening: str = parameter(
        "none",
        "Drops a candidate first: by the distance of its inner squares, or by its mean and gradient",
        ("none", "partial-distance", "mean-gradient"),
    )
    tolerance: float = parameter(3.0, "How many standard deviations of the noise screening allows", (0, 30))
    shapes: str = parameter(
        "square", "One square patch, or discs and pie slices, blended by their risk", ("square", "slices")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shapes == "slices" and (self.adaptive, self.screening, self.power) != ("none", "none", 1):
            raise ValueError("shapes=slices needs adaptive=none, screening=none and power=1")

    def stages(self) -> tuple[Stage]:
        square = PixelwiseStage(False, **{k: v for k, v in asdict(self).items() if k != "shapes"})
        return (SlicesStage(square) if self.shapes == "slices" else square,)


@dataclass(frozen=True)
class NlmRibm(_Pixelwise):
    summary = "Pixelwise non-local means on discs that match when rotated or mirrored."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3, "h": 0.77},
        "default": {},
        "best": {"search_radius": 7, "adaptive": "deviation", "h": 0.47},
    }

    h: float = parameter(0.66, _H, (0.01, 100))
    centre_weight: float = parameter(0.3, _CENTRE, (0, 1))

    def stages(self) -> tuple[Stage]:
        return (PixelwiseStage(True, **asdict(self)),)


@dataclass(frozen=True)
class Pnlm(Method):
    summary = "Pixelwise non-local means with χ² weights: no h to choose, but the noise level must be right."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3},
        "default": {},
        "best": {"search_radius": 7},
    }

    patch_size: int = parameter(5, "The side of a patch", _SIDES)
    search_radius: int = parameter(5, _RADIUS, range(1, 33))

    def stages(self) -> tuple[Stage, ...]:
        return (PnlmStage(self.patch_size, self.search_radius),)


@dataclass(frozen=True)
class NlmSvb(Pnlm):
    summary = "As pnlm, after rejecting the patches that differ by more than noise explains."
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"search_radius": 3, "trusted_share": 0.75},
        "default": {},
        "best": {"search_radius": 10, "trusted_share": 0.1},
    }

    search_radius: int = parameter(5, _RADIUS, range(1, 18))
    validation_patch_size: int = parameter(7, "The side of the patches that are validated", _SIDES)
    tolerance: float = parameter(3.0, "How many standard deviations the bounds allow", (0, 1000))
    trusted_share: float = parameter(
        0.3, "The nearest share of the patches is always kept, and the bounds are raised to meet it", (0, 1)
    )
    residual_share: float = parameter(0.1, "How much of the smoothed residual is put back", (0, 1))

    def stages(self) -> tuple[ValidatedStage, RestoreResidual]:
        validated = ValidatedStage(
            self.patch_size,
            self.search_radius,
            self.validation_patch_size,
            self.tolerance,
            self.trusted_share,
        )
        return validated, RestoreResidual(self.residual_share)
