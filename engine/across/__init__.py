"""Denoising across planes and bands: what is measured to choose it, and what keeps it from doing harm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

BAND_RUN = 256
"""Bands are grouped within runs of so many. A region holds a whole run, so this bounds its memory."""


@dataclass(frozen=True)
class Bands:
    """Channels that are filtered together, in their principal components."""

    channels: tuple[int, ...]
    centre: tuple[float, ...]
    """Their mean, once stabilised."""
    components: tuple[tuple[float, ...], ...]
    """Those that stand above the noise, the strongest first."""


@dataclass(frozen=True)
class Across:
    """Which neighbours help in one image. By default, none."""

    axis: str = ""
    """The letter of the axis along which planes are filtered together."""
    shared: tuple[float, ...] = ()
    """The correlation of the noise between planes 1, 2, ... apart along it."""
    bands: tuple[Bands, ...] = ()
    reason: str = ""

    def __bool__(self) -> bool:
        return bool(self.axis or self.bands)

    @property
    def axes(self) -> str:
        """As `--across` would name them."""
        return self.axis + "C" * bool(self.bands) or "none"

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Across":
        """Undo `dataclasses.asdict`."""
        bands = tuple(
            Bands(tuple(group["channels"]), tuple(group["centre"]), tuple(map(tuple, group["components"])))
            for group in values["bands"]
        )
        return cls(values["axis"], tuple(values["shared"]), bands, values["reason"])
