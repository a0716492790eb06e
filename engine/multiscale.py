"""Multi-scale denoising: the low frequencies of an estimate are mended from one made at half the resolution.

A patch cannot tell noise that is coarser than itself from signal, and leaves it as blotches.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.method import Method, parameter
from engine.stage import Covariance, Planes, Stage, Tile, checked, window_of

_SHARE = 0.7
"""Of the difference between the scales that is applied. Their errors differ, so a blend beats either."""

_REACH = 2
"""Of the smoothing and the interpolation, in coarse pixels."""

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
        height, width = (2 * len(span) + 2 * self.halo - 2 for span in spans)
        paired = np.s_[:, top : top + height, left : left + width]
        coarse = self._denoise(
            _halve(checked(noisy, tile, self.halo)[paired]), spans, _halve_noise(covariance)
        )
        correction = (coarse - _halve(_trim(previous[paired], 2 * self._rim))) * np.float32(
            _SHARE / 2 / 16**2
        )
        for axis in (2, 1):
            correction = _smooth_and_double(correction.swapaxes(1, axis)).swapaxes(1, axis)
        return _trim(previous, self.halo) + correction[:, 1 - top :, 1 - left :][:, *map(slice, tile.shape)]

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        coarse = height // 2 + self.halo, width // 2 + self.halo
        stages = max(stage.working_bytes(channels, *coarse) for stage in self.coarse_stages)
        return stages + 4 * 4 * channels * (height + 2 * self.halo) * (width + 2 * self.halo)

    def _denoise(self, noisy: Planes, spans: list[range], covariance: Covariance) -> Planes:
        estimate, rim = None, self._rim + _REACH
        for stage in self.coarse_stages:
            rim -= stage.halo
            rows, columns = (
                range(_FAR // 2 + span.start - rim, _FAR // 2 + span.stop + rim) for span in spans
            )
            estimate = stage(noisy, estimate, Tile(rows, columns, (_FAR, _FAR)), covariance)
            noisy = _trim(noisy, stage.halo)
        assert estimate is not None
        return estimate


def _trim(planes: Planes, margin: int) -> Planes:
    return planes[:, margin:-margin, margin:-margin]


def _halve(planes: Planes) -> Planes:
    """Half the sum of each 2×2 square, which keeps white noise white and of unit variance."""
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) * np.float32(0.5)


def _halve_noise(covariance: Covariance) -> Covariance:
    reach = (covariance.shape[1] + 1) // 4
    lags = np.array([window_of(channel, 2 * reach + 1) for channel in covariance])
    for _ in ("rows", "columns"):
        lags = (lags[:, :-2:2] / 2 + lags[:, 1:-1:2] + lags[:, 2::2] / 2).swapaxes(1, 2)
    return lags


def _smooth_and_double(planes: Planes) -> Planes:
    """Down the columns: (1, 2, 1), and then linear interpolation. That uses up `_REACH`, and gains 16."""
    pairs = planes[:, :-1] + planes[:, 1:]
    smooth = pairs[:, :-1] + pairs[:, 1:]
    nearest = 3 * smooth[:, 1:-1]
    doubled = np.empty_like(planes, shape=(len(planes), 2 * nearest.shape[1], planes.shape[2]))
    np.add(nearest, smooth[:, :-2], out=doubled[:, ::2])
    np.add(nearest, smooth[:, 2:], out=doubled[:, 1::2])
    return doubled
