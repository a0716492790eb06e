"""A last stage that gives back the brightness that a method's other stages lost."""

from dataclasses import dataclass

import numpy as np

from engine.jit import kernel
from engine.stage import Covariance, Planes, Tile, checked

_TAPS = 5
_SIDE = _TAPS * _TAPS


@dataclass(frozen=True)
class KeepBrightness:
    """Adds to the estimate the mean, over 25×25 pixels, of what was removed.

    Matching favours patches that lack a large noise value. Where photons are few, the large values are all on
    the bright side, so BM3D comes out too dark: by 2% at one photon a pixel, and by 25% at 0.15.
    Symmetric noise has no such effect, and is better off without this stage.
    """

    @property
    def halo(self) -> int:
        return _SIDE // 2

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("KeepBrightness corrects an estimate, so it cannot be the first stage")
        noisy, previous = checked(noisy, tile, self.halo), checked(previous, tile, self.halo)
        estimate = np.empty((len(noisy), *tile.shape), np.float32)
        for channel in range(len(noisy)):
            _add_mean_removed(noisy[channel], previous[channel], estimate[channel])
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 4 * (3 * channels + 1) * (height + _SIDE) * (width + _SIDE)


@kernel
def _add_mean_removed(noisy: Planes, previous: Planes, estimate: Planes) -> None:
    # A box of 25 is five neighbours, summed five times at a stride of five. Unlike a running sum, this does
    # not depend on where the tile starts. Sums that wrap around the end of a row are never used.
    width = noisy.shape[1]
    sums = (noisy - previous).ravel()
    for stride in (1, _TAPS, width, _TAPS * width):
        for start in range(0, len(sums) - 4 * stride, width):
            sums_row = sums[start : min(start + width, len(sums) - 4 * stride)]
            total = sums_row.copy()
            for tap in range(1, _TAPS):
                ahead = sums[start + tap * stride :]
                for x in range(len(total)):
                    total[x] += ahead[x]
            for x in range(len(total)):
                sums_row[x] = total[x]
    for y in range(len(estimate)):
        before, removed, after = previous[y + _SIDE // 2, _SIDE // 2 :], sums[y * width :], estimate[y]
        for x in range(len(after)):
            after[x] = before[x] + removed[x] * np.float32(1 / _SIDE**2)
