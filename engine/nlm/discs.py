"""Matching that ignores rotation and mirroring (Zimmer, Didas and Weickert, 2008, §3).

The paper turns one disc of every pair onto the other. Here each disc is turned once, so that its centroid
lies on the x axis, and is mirrored if its seventh Hu moment is negative. The same points meet, and a distance
is then a plain sum over stored samples. Turning each pair scores within 0.2 dB of that.
"""

from typing import Any, NamedTuple

import numpy as np

from engine.jit import inlined
from engine.nlm.blocks import Block, Box, vectors
from engine.nlm.distances import Tapered
from engine.powers import inverse_root
from engine.simd import LANES, Array, Value, add_up, aligned_zeros, unrolled
from engine.stage import Covariance

_Complex = tuple[Value, Value]


class Disc(NamedTuple):
    samples: Array
    """(point, channel, y, x): the turned disc around each pixel of a block, times `roots`."""
    places: Array
    """The disc's points, as (x, y)."""
    roots: Array
    """The square roots of the kernel there."""
    frame: Array
    """For a vector of pixels: the cosine and sine of the centroid's angle, and −1 if mirrored or else 1."""

    def start(self, *_: Any) -> None:
        pass

    def distance(self, block: Any, i: int, y: int, row: int, x: int, shift: int, *sizes: int) -> Value:
        (patch, channels), at = sizes, (y + row) * block.stride + x
        samples: Any = self.samples
        starts = (at + block.plane_size * plane for plane in range(channels * len(self.points(patch))))
        return add_up([d * d for d in (samples.load(n) - samples.load(n + shift) for n in starts)])

    @staticmethod
    def points(patch: int) -> list[tuple[int, int]]:
        return [(y, x) for y, x in Tapered.points(patch) if y * y + x * x <= (patch // 2) ** 2]


def make_disc(block: Block, patch: int, kernel: Array) -> Disc:
    """`kernel` has a value for each of the disc's points."""
    places = np.array([(x, y) for y, x in Disc.points(patch)], np.float32)
    samples = aligned_zeros((len(places), *block.pixels.shape))
    return Disc(samples, places, np.sqrt(kernel).astype(np.float32), aligned_zeros((3, LANES)))


def interpolated(covariance: Covariance) -> Covariance:
    """The covariance of bilinear samples of the noise, averaged over where they fall between pixels."""
    for axis in (1, 2):
        covariance = np.apply_along_axis(np.convolve, axis, covariance, np.array([1, 4, 1]) / 6)
    return covariance


@inlined
def turn(block: Block, disc: Disc, box: Box, patch: int, channels: int) -> None:
    """Sample the discs around the pixels of the box. The first channel says how each lies."""
    for y in range(box.top, box.bottom):
        for x in vectors(box, 0):
            _orient(block, disc, y * block.stride + x, patch)
            for k in range(len(disc.roots)):
                _sample(block, disc, y * block.stride + x, k, patch, channels)


@unrolled
def _orient(block: Any, disc: Any, at: int, patch: int) -> None:
    points = disc.points(patch)
    values = [block.pixels.load(at + block.stride * y + x) - block.pixels.load(at) for y, x in points]

    def direction(basis: Array) -> _Complex:
        """That of the moment Σ basis · value."""
        real, imaginary = (
            add_up([value * b for value, b in zip(values, part, strict=True) if b])
            for part in (basis.real, basis.imag)
        )
        return _unit(real, imaginary)

    z = np.array([complex(x, y) for y, x in points])
    # Moments about the centroid depend on the brightness, which has no fixed zero here. These are their limit
    # for a faint pattern on a bright ground, and do not. Hu's seventh is Im(c₃₀ · c₁₂³).
    c12 = direction(z.conj() * (abs(z) ** 2 - 2 * np.mean(abs(z) ** 2)))
    _, hu7 = _times(_times(direction(z**3), c12), _times(c12, c12))
    for row, value in enumerate([*direction(z), hu7.full(-1).where(hu7.full(0) > hu7, 1)]):
        disc.frame.store(row * LANES, value)


@unrolled
def _sample(block: Any, disc: Any, at: int, k: int, patch: int, channels: int) -> None:
    """Bilinear, as a sum over the whole patch under two tents: lanes cannot load from places of their own."""
    cosine, sine, hand = (disc.frame.load(row * LANES) for row in range(3))
    place = _times((cosine, sine), (disc.places[k * 2], hand * disc.places[k * 2 + 1]))
    span = range(-(patch // 2), patch // 2 + 1)
    across, down = ({n: (p - (n - 1)).minimum(p * -1 + (n + 1)).maximum(0) for n in span} for p in place)
    for channel in range(channels):
        middle = at + block.plane_size * channel
        rows = {
            y: add_up([block.pixels.load(middle + block.stride * y + x) * across[x] for x in span])
            for y in span
        }
        sample = add_up([rows[y] * down[y] for y in span]) * disc.roots[k]
        disc.samples.store(at + block.plane_size * (k * channels + channel), sample)


def _times(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _unit(real: Value, imaginary: Value) -> _Complex:
    """The direction of a complex number. That of 0 is 1, which leaves a disc unturned."""
    real = real.where(real * real + imaginary * imaginary > 1e-30, 1)
    scale = inverse_root(real * real + imaginary * imaginary)
    return real * scale, imaginary * scale
