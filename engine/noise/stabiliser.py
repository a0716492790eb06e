"""To and from the space in which the stages work, where the noise has unit variance."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.stage import Planes

_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def _mix(matrix: NDArray[Any], planes: NDArray[Any]) -> NDArray[Any]:
    return np.stack([sum(w * plane for w, plane in zip(row, planes, strict=True)) for row in matrix])


class Stabiliser:
    def __init__(self, sigma: NDArray[np.float64], level: NDArray[np.float64]) -> None:
        self._sigma, self._level = sigma[:, None, None], level[:, None, None]
        self._basis = _OPPONENT if len(sigma) == 3 else np.eye(1)
        self.covariance = np.ones((len(sigma), 1, 1))

    def forward(self, pixels: NDArray[Any]) -> Planes:
        return _mix(self._basis, (pixels - self._level) / self._sigma).clip(-1e12, 1e12).astype(np.float32)

    def inverse(self, denoised: Planes, pixels: NDArray[Any]) -> NDArray[Any]:
        return pixels + self._sigma * _mix(self._basis.T, denoised - self.forward(pixels))
