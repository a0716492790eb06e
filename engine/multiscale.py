"""Multi-scale denoising: the low frequencies of an estimate are mended from one made at half the resolution.

A patch cannot tell noise that is coarser than itself from signal, and leaves it as blotches.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.jit import kernel, unsigned
from engine.method import Method, parameter
from engine.stage import Covariance, Planes, Stage, Tile, checked, window_of

_SHARE = 0.7
"""Of the difference between the scales that is applied. Their errors differ, so a blend beats either."""

_REACH = 2
"""Of the smoothing and the interpolation, in coarse pixels."""

_TAPS = np.array([[1, 5, 7, 3], [3, 7, 5, 1]], np.float32) / 16
"""Smoothing by (1, 2, 1) and then linear interpolation, for the first and the second pixel of a pair."""

_FAR = 2**30
"""The size of the coarse plane, as its stages are told. Made of the mirrored fine one, it has no border."""


def scales(default: int) -> Any:
    return parameter(
        default, "Resolutions to denoise at, each half the last; more removes blotches", range(1, 5)
    )


@dataclass(frozen=True)
class MultiScale(Method):
    """A method that takes `scales`. It must also have a `search_radius`."""

    scales: int = scales(1)

    @abstractmethod
    def one_scale(self) -> Sequence[Stage]:
        """The stages at a single resolution."""

    def stages(self: Any) -> Sequence[Stage]:
        if self.scales == 1:
            return tuple(self.one_scale())
        # Half the radius covers the same part of the scene.
        coarser = replace(self, scales=self.scales - 1, search_radius=(self.search_radius + 1) // 2)
        return *self.one_scale(), CoarseCorrection(tuple(coarser.stages()))


@dataclass(frozen=True)
class CoarseCorrection:
    coarse_stages: tuple[Stage, ...]

    @property
    def halo(self) -> int:
        return 2 * (self._rim + _REACH) + 1

    @property
    def _rim(self) -> int:
        return sum(stage.halo for stage in self.coarse_stages)

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("there is no estimate to correct")
        # Pairs of pixels start at even coordinates of the plane, wherever the tile does.
        spans = [range(span.start // 2, (span.stop + 1) // 2) for span in (tile.rows, tile.columns)]
        top, left = 1 - tile.rows.start % 2, 1 - tile.columns.start % 2
        height, width = (len(span) + self.halo - 1 for span in spans)
        noisy, previous, rim = checked(noisy, tile, self.halo), checked(previous, tile, self.halo), self._rim
        correction = self._denoise(_halve(noisy, top, left, height, width), spans, _halve_noise(covariance))
        correction -= _halve(previous, top + 2 * rim, left + 2 * rim, height - 2 * rim, width - 2 * rim)
        correction *= np.float32(_SHARE / 2)
        estimate = np.empty((len(noisy), *tile.shape), np.float32)
        _add_doubled(previous, self.halo, correction, 1 - top, 1 - left, estimate)
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        coarse = height // 2 + self.halo, width // 2 + self.halo
        stages = max(stage.working_bytes(channels, *coarse) for stage in self.coarse_stages)
        return stages + 3 * 4 * channels * (height + 2 * self.halo) * (width + 2 * self.halo)

    def _denoise(self, noisy: Planes, spans: list[range], covariance: Covariance) -> Planes:
        estimate, rim = None, self._rim + _REACH
        for stage in self.coarse_stages:
            rim -= stage.halo
            rows, columns = (
                range(_FAR // 2 + span.start - rim, _FAR // 2 + span.stop + rim) for span in spans
            )
            estimate = stage(noisy, estimate, Tile(rows, columns, (_FAR, _FAR)), covariance)
            noisy = noisy[:, stage.halo : -stage.halo, stage.halo : -stage.halo]
        assert estimate is not None
        return estimate


@kernel
def _halve(planes: Planes, top: int, left: int, height: int, width: int) -> Planes:
    """Half the sum of each 2×2 square, which keeps white noise white and of unit variance."""
    halved = np.empty((len(planes), height, width), np.float32)
    for channel, y in np.ndindex(len(planes), height):
        upper, lower = planes[channel, top + 2 * y, left:], planes[channel, top + 2 * y + 1, left:]
        for x in range(width):
            total = (upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1])
            halved[channel, y, x] = total * np.float32(0.5)
    return halved


def _halve_noise(covariance: Covariance) -> Covariance:
    reach = (covariance.shape[1] + 1) // 4
    lags = np.array([window_of(channel, 2 * reach + 1) for channel in covariance])
    for _ in ("rows", "columns"):
        lags = (lags[:, :-2:2] / 2 + lags[:, 1:-1:2] + lags[:, 2::2] / 2).swapaxes(1, 2)
    return lags


@kernel
def _add_doubled(previous: Planes, halo: int, coarse: Planes, top: int, left: int, estimate: Planes) -> None:
    """Add `coarse` at twice its size. The tile starts at (top, left) of its first pair inside `_REACH`."""
    channels, height, width = estimate.shape
    row, doubled = np.empty(coarse.shape[2], np.float32), np.empty(2 * coarse.shape[2], np.float32)
    for channel, y in np.ndindex(channels, height):
        (a, b, c, d), rows = _TAPS[(top + y) % 2], coarse[channel, (top + y + 1) // 2 :]
        for x in range(len(row)):
            row[x] = a * rows[0, x] + b * rows[1, x] + c * rows[2, x] + d * rows[3, x]
        a, b, c, d = _TAPS[0]
        for x in range(len(row) - 2 * _REACH):
            doubled[2 * x] = a * row[x] + b * row[x + 1] + c * row[x + 2] + d * row[x + 3]
            doubled[2 * x + 1] = d * row[x + 1] + c * row[x + 2] + b * row[x + 3] + a * row[x + 4]
        for x in range(width):
            estimate[channel, y, x] = (
                previous[channel, halo + y, unsigned(halo + x)] + doubled[unsigned(left + x)]
            )
