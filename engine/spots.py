"""A late stage that gives small spots back the light that thresholding and shrinkage took."""

from dataclasses import dataclass

import numpy as np

from engine.jit import inlined, kernel
from engine.noise.curve import Floats
from engine.stage import Covariance, Planes, Tile, checked, window_of

RADIUS = 6
TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16
"""Close to a Gaussian of σ 1, which finds spots 1.5 to 5 pixels wide nearly as well as their own shape."""
FAINTEST, SURE = 5.7, 6.7
"""A spot counts in part, and in full, from so many σ. Noise passes the first once in 50 megapixels."""
RING = ((0, RADIUS), (RADIUS, 0), (4, 4), (4, -4))
"""A spot's surroundings lie at these steps, and at their opposites."""
UNEVEN = 0.17
"""They may differ by this share of its height. At twice as much it no longer counts."""
SHARPEST = 4.5
"""Of a spot's brightest pixel over its smoothed height. It is 2.4 for a width of 2, and 7.1 for one pixel."""
WIDTHS = (1.0, 2.2)
"""Of the two Gaussians that are fitted to what was removed."""


@dataclass(frozen=True)
class KeepSpots:
    """Finds lone spots, bright or dark, and adds back the part of the residual that has their shape.

    A faint spot has no like in its search window, and spreads over many weak coefficients, so a method
    keeps as little as a third of it. Yet it stands far out under a matched filter.
    """

    @property
    def halo(self) -> int:
        return 2 * RADIUS

    def __call__(self, noisy: Planes, previous: Planes | None, tile: Tile, covariance: Covariance) -> Planes:
        if previous is None:
            raise ValueError("KeepSpots corrects an estimate, so it cannot be the first stage")
        noisy, previous = checked(noisy, tile, self.halo), checked(previous, tile, self.halo)
        estimate = previous[:, self.halo : -self.halo, self.halo : -self.halo].copy()
        for channel, lags in enumerate(covariance):
            sigma = np.float32(smoothed_sigma(lags))
            _add_spots(noisy[channel], previous[channel], sigma, _SHAPES, estimate[channel])
        return estimate

    def working_bytes(self, channels: int, height: int, width: int) -> int:
        return 4 * (3 * channels + 1) * (height + 2 * self.halo) * (width + 2 * self.halo) + 20_000


def smoothed_sigma(lags: Floats) -> float:
    """Of noise with this autocovariance, under `TAPS` along both axes."""
    overlap = np.convolve(TAPS, TAPS).astype(float)
    return float(np.sqrt(max(np.einsum("y,yx,x->", overlap, window_of(lags, len(TAPS) - 1), overlap), 1e-3)))


def _orthonormal_shapes() -> Floats:
    squares = np.add.outer(*[np.arange(-RADIUS, RADIUS + 1) ** 2] * 2)
    narrow, wide = (np.exp(-squares / (2 * width**2)) for width in WIDTHS)
    wide -= narrow * (narrow * wide).sum() / (narrow**2).sum()
    return np.array([shape / np.sqrt((shape**2).sum()) for shape in (narrow, wide)])


_SHAPES = _orthonormal_shapes()
_ROWS = 8
"""Of the smoothed plane, only those around the row at hand are kept, so that they stay in cache."""


@kernel
def _add_spots(noisy: Planes, previous: Planes, sigma: float, shapes: Floats, estimate: Planes) -> None:
    height, width = noisy.shape
    smooth, scratch = np.empty((_ROWS, width), np.float32), np.empty(width, np.float32)
    heights = np.empty(width - 2 * RADIUS, np.float32)
    for y in range(height - RADIUS):
        smooth_row(noisy, y + 3, scratch, smooth[(y + 3) % _ROWS])
        if y < RADIUS or not _stand_out(
            smooth[y % _ROWS, RADIUS:], previous, y, np.float32(FAINTEST) * sigma, heights
        ):
            continue
        for x in range(RADIUS, width - RADIUS):
            rise = heights[x - RADIUS]
            if abs(rise) <= np.float32(FAINTEST) * sigma:
                continue
            share = min((abs(rise) / sigma - FAINTEST) / (SURE - FAINTEST), 1.0)
            if share > 0:
                share *= _aloneness(previous, y, x, rise)
            if share > 0 and _is_peak(smooth, y, x, np.sign(rise)):
                share *= _softness(noisy, y, x, smooth[y % _ROWS, x], rise)
                _put_back(noisy, previous, y - RADIUS, x - RADIUS, share, shapes, estimate)


@inlined
def smooth_row(noisy: Planes, y: int, scratch: Planes, smooth: Planes) -> None:
    """But for the outer two pixels, which are never used."""
    far, near, own = TAPS[0], TAPS[1], TAPS[2]
    a, b, c, d, e, out = noisy[y - 2], noisy[y - 1], noisy[y], noisy[y + 1], noisy[y + 2], smooth[2:]
    for x in range(len(scratch)):
        scratch[x] = far * (a[x] + e[x]) + near * (b[x] + d[x]) + own * c[x]
    for x in range(len(scratch) - 4):
        out[x] = (
            far * (scratch[x] + scratch[x + 4])
            + near * (scratch[x + 1] + scratch[x + 3])
            + own * scratch[x + 2]
        )


@inlined
def _stand_out(smooth: Planes, previous: Planes, y: int, least: float, heights: Planes) -> bool:
    """How far each pixel of a row lies above or below its surroundings in all directions. Is any far?"""
    near, far = RADIUS - 4, RADIUS + 4  # The diagonal steps, of about the same length.
    top, upper, level = previous[y - RADIUS], previous[y - 4], previous[y]
    lower, bottom, count = previous[y + 4], previous[y + RADIUS], 0
    for x in range(len(heights)):
        a, b = level[x] + level[x + 2 * RADIUS], top[x + RADIUS] + bottom[x + RADIUS]
        c, d = upper[x + near] + lower[x + far], upper[x + far] + lower[x + near]
        above = smooth[x] - np.float32(0.5) * max(max(a, b), max(c, d))
        below = smooth[x] - np.float32(0.5) * min(min(a, b), min(c, d))
        heights[x] = max(above, np.float32(0)) + min(below, np.float32(0))
        count += abs(heights[x]) > least
    return count > 0


@inlined
def _aloneness(previous: Planes, y: int, x: int, rise: float) -> float:
    """1 on even ground, and 0 on a ridge, an edge or a corner, where this would only put noise back."""
    lowest, highest = np.inf, -np.inf
    for dy, dx in RING:
        for value in (previous[y + dy, x + dx], previous[y - dy, x - dx]):
            lowest, highest = min(lowest, value), max(highest, value)
    return min(2 - (highest - lowest) / abs(rise) / UNEVEN, 1.0)


@inlined
def _softness(noisy: Planes, y: int, x: int, smooth: float, rise: float) -> float:
    """1 for a spot that the optics have spread, and 0 for a hot pixel."""
    sharpest = 0.0
    for dy in range(-1, 2):
        for dx in range(-1, 2):
            sharpest = max(sharpest, 1 + (noisy[y + dy, x + dx] - smooth) / rise)
    return min(max(SHARPEST - sharpest, 0.0), 1.0)


@inlined
def _is_peak(smooth: Planes, y: int, x: int, sign: float) -> bool:
    """Within three pixels. Of equals, the first is."""
    for dy in range(-3, 4):
        for dx in range(-3, 4):
            lead = sign * (smooth[y % _ROWS, x] - smooth[(y + dy) % _ROWS, x + dx])
            if lead < 0 or (lead == 0 and (dy < 0 or (dy == 0 and dx < 0))):
                return False
    return True


@inlined
def _put_back(
    noisy: Planes, previous: Planes, top: int, left: int, share: float, shapes: Floats, estimate: Planes
) -> None:
    side, halo = 2 * RADIUS + 1, 2 * RADIUS
    narrow = wide = 0.0
    for y in range(side):
        for x in range(side):
            removed = share * (noisy[top + y, left + x] - previous[top + y, left + x])
            narrow, wide = narrow + shapes[0, y, x] * removed, wide + shapes[1, y, x] * removed
    for y in range(max(halo - top, 0), min(side, halo + estimate.shape[0] - top)):
        for x in range(max(halo - left, 0), min(side, halo + estimate.shape[1] - left)):
            estimate[top + y - halo, left + x - halo] += narrow * shapes[0, y, x] + wide * shapes[1, y, x]
