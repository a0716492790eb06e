"""The noise of an image, channel by channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.noise.stabiliser import Stabiliser


@dataclass(frozen=True)
class NoiseModel:
    sigma: tuple[float, ...]
    level: tuple[float, ...]

    def to_dict(self) -> dict[str, Any]:
        channels = [{"sigma": s, "level": m} for s, m in zip(self.sigma, self.level, strict=True)]
        return {"format_version": 1, "channels": channels}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "NoiseModel":
        channels = stored["channels"]
        return cls(tuple(c["sigma"] for c in channels), tuple(c["level"] for c in channels))

    def describe(self) -> str:
        return "σ = " + ", ".join(f"{s:.4g}" for s in self.sigma)

    def stabiliser(self, channels: Sequence[int], strength: float) -> Stabiliser | None:
        """For one channel, or the three of a colour image. None if there is no noise to remove."""
        sigma = strength * np.array([self.sigma[c] for c in channels])
        if not sigma.all():
            return None
        return Stabiliser(sigma, np.array([self.level[c] for c in channels]))
