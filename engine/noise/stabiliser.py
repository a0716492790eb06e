"""To and from the space in which the stages work, where the noise has unit variance at every brightness."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.across import Bands
from engine.jit import kernel
from engine.noise.bias import KNOTS, REACH, speckle_ratio, tabulate_bias
from engine.noise.channel import ChannelNoise
from engine.noise.colour import ColourNoise, opponent_basis
from engine.noise.correlation import Lags
from engine.noise.curve import Floats
from engine.noise.mixing import fill_missing, mix, principal_basis
from engine.noise.rician import remove_bias
from engine.stage import Covariance, Planes

_LIMIT = 2.0**20
"""Beyond this many σ from the offset, float32 is too coarse for the noise, and pixels pass through."""
_UNTOUCHED = 0.004
"""A pixel that the stages moved by less than this many σ lies in a blank area, and has no bias to undo."""
_KNOTS_PER_UNIT = (len(KNOTS) - 1) / (2 * REACH)
_REMOVED = [0, 0.2, 0.4, 0.6, 0.8, 1], [0, 0.08, 0.33, 0.78, 0.98, 1]
"""The share of the noise's variance that BM3D removes at each strength. The bias is in proportion to it."""

_NO_FACTORS = np.empty(0, np.float32)

Place = tuple[int, range, range]
"""A plane's index, and rows and columns of it."""


class _Constants(NamedTuple):
    offset: float
    unit: float
    """The signal in one stabilised unit there."""
    bend: float
    """The gain over that."""
    strength: float
    speckle: float
    lift: float
    """Speckle's bias over the signal."""
    centre: float
    """The stabilised level. A variation scales about it, and so bends even areas as little as it can."""
    untouched: float


class Stabiliser:
    """Works pixel by pixel, in plain IEEE arithmetic, so a pixel gets the same bits wherever it lies."""

    def __init__(
        self, channels: Sequence[ChannelNoise], joint: ColourNoise | Bands | None, strength: float
    ) -> None:
        self._channels, self.bands = channels, joint if isinstance(joint, Bands) else None
        self.varies = any(channel.variation for channel in channels)
        # Noise that changes with the signal is lopsided, and that shifts the methods' means.
        self.skewed = any(channel.curve.gain or channel.curve.speckle for channel in channels)
        self._noisy = [index for index, channel in enumerate(channels) if channel.sigma > 0]
        removed = float(np.interp(strength, *_REMOVED))
        self._biases = [tabulate_bias(c.transform, c.bias) * removed for c in channels]
        self._lifts = [speckle_ratio(c.curve) * removed for c in channels]
        if len(channels) == 1:
            self.covariance = _mirror([channels[0].correlation])
            self._strength = strength * float(_allowance(self.covariance)[0])
            return
        basis = principal_basis(self.bands) if self.bands else opponent_basis([c.sigma for c in channels])
        if isinstance(joint, ColourNoise):
            covariance = _mirror(joint.covariances)
        else:
            independent = _mirror([channel.correlation for channel in channels])[self._noisy]
            covariance = np.einsum("oc,cyx->oyx", basis[:, self._noisy] ** 2, independent)
        centre = covariance.shape[1] // 2
        # Grey that is stored as RGB has no noise at all in two of its opponent channels.
        variance = covariance[:, centre, centre] = np.maximum(covariance[:, centre, centre], 1e-4)
        self.covariance = covariance / variance[:, None, None]
        self._strength, sigma = strength, np.sqrt(variance) * _allowance(self.covariance)
        self._to_components = np.ascontiguousarray(basis / sigma[:, None], np.float32)
        self._from_components = np.ascontiguousarray(basis.T * sigma, np.float32)

    def forward(self, pixels: NDArray[Any], place: Place | None = None) -> Planes:
        """Stabilise (channels, y, x) floats. NaN stays NaN, and in colour spreads to the pixel's channels.

        Without their place, the noise is taken to be as it typically is.
        """
        planes = self._stabilise(pixels, self._factors(place))
        if self.bands:
            fill_missing(planes, self.bands, self._strength)
        return planes if len(planes) == 1 else mix(self._to_components, planes)

    def to_unit_variance(self, pixels: NDArray[Any], place: Place | None) -> Planes:
        """For measuring one channel: `forward`, without the strength and the allowance for correlation."""
        return self.forward(pixels, place) * np.float32(self._strength)

    def inverse(self, denoised: Planes, pixels: NDArray[Any], place: Place | None = None) -> NDArray[Any]:
        """Bring the estimate for `pixels` back to their units and dtype."""
        factors = self._factors(place)
        noisy, result = self._stabilise(pixels, factors), np.array(pixels, order="C")
        if len(denoised) > 1:
            denoised = mix(self._from_components, denoised)
        if len(denoised) > 1 and not self.bands:
            # The stages never saw a pixel that lacks a channel, so its other channels are left as they are.
            denoised[:, np.isnan(noisy).any(axis=0)] = np.nan
        largest = float(np.finfo(result.dtype).max)
        for index in self._noisy:
            before, after, out = (planes[index].ravel() for planes in (noisy, denoised, result))
            _inverse(before, after, factors[index], self._constants[index], self._biases[index], largest, out)
            if (channel := self._channels[index]).rician:
                sigma = channel.sigma * (factors[index] if factors[index].size else 1)
                np.copyto(out, remove_bias(out, sigma), where=abs(after - before) > 0)
        return result

    def _factors(self, place: Place | None) -> list[Planes]:
        return [
            c.variation.over(*place).ravel() if c.variation and place else _NO_FACTORS for c in self._channels
        ]

    def _stabilise(self, pixels: NDArray[Any], factors: list[Planes]) -> Planes:
        planes = np.zeros(pixels.shape, np.float32)
        for index in self._noisy:
            _forward(pixels[index].ravel(), factors[index], self._constants[index], planes[index].ravel())
        return planes

    @cached_property
    def _constants(self) -> dict[int, _Constants]:
        return {index: self._constants_of(index) for index in self._noisy}

    def _constants_of(self, index: int) -> _Constants:
        channel, strength = self._channels[index], self._strength
        curve = channel.transform
        centre = curve.stabilise(channel.level) / strength if channel.variation else 0
        bends = curve.gain / curve.unit * strength, strength, curve.speckle * strength
        # One count, spread over its surroundings, moves them by less than that.
        untouched = 0 if channel.sparse else _UNTOUCHED
        values = curve.offset, curve.unit * strength, *bends, self._lifts[index], centre, untouched
        return _Constants(*map(float, values))


def _allowance(correlation: Covariance) -> Floats:
    """How far to overstate correlated noise: 1 for white noise, and 1.25 if it is blurred by one pixel.

    A patch holds fewer independent values of such noise, so matching finds patches that share it, and a group
    averages less of it away. The exponent is near the best for both BM3D and NLM on blurred white noise.
    """
    return np.minimum((correlation**2).sum(axis=(1, 2)) ** 0.12, 1.4)


def _mirror(quadrants: Sequence[Lags]) -> Covariance:
    size = max(max(np.shape(quadrant)) for quadrant in quadrants)
    square = [np.pad(quadrant, [(0, size - n) for n in np.shape(quadrant)]) for quadrant in quadrants]
    return np.pad(np.array(square, float), [(0, 0), (size - 1, 0), (size - 1, 0)], mode="reflect")


@kernel
def _forward(pixels: NDArray[Any], factors: Planes, constants: _Constants, out: Planes) -> None:
    """`Curve.stabilise`. The comparisons are written so that NaN gets through them."""
    offset, unit, bend, _, speckle, _, centre, _ = constants
    for i in range(len(out)):
        scaled = (pixels[i] - offset) / unit
        scaled = 1e30 if scaled > 1e30 else -1e30 if scaled < -1e30 else scaled
        if bend != 0:
            scaled = 2 * scaled / (1 + math.sqrt(1 + max(bend * scaled, 0.0)))
        elif speckle != 0:
            size = speckle * abs(scaled)  # libm's asinh and sinh take several times as long.
            scaled = math.copysign(math.log(size + math.sqrt(1 + size * size)), scaled) / speckle
        if len(factors):
            scaled = (scaled - centre) / factors[i]
        out[i] = _LIMIT if scaled > _LIMIT else -_LIMIT if scaled < -_LIMIT else scaled


@kernel
def _inverse(
    noisy: Planes,
    denoised: Planes,
    factors: Planes,
    constants: _Constants,
    bias: Floats,
    largest: float,
    pixels: NDArray[Any],
) -> None:
    """`Curve.restore` and the bias, written over `pixels`."""
    offset, unit, bend, strength, speckle, lift, centre, untouched = constants
    for i in range(len(pixels)):
        after, moved = np.float64(denoised[i]), abs(denoised[i] - noisy[i])
        if not (moved > 0 and abs(noisy[i]) < _LIMIT):
            continue
        factor = factors[i] if len(factors) else 1.0
        after = after * factor + centre
        estimate = offset + unit * after * (1 + max(bend * after, 0.0) / 4)
        if bend != 0:
            position = min(max((after * strength + REACH) * _KNOTS_PER_UNIT, 0.0), len(bias) - 1.001)
            knot = np.uint32(position)
            estimate += factor**2 * (
                bias[knot] + (position - knot) * (bias[knot + np.uint32(1)] - bias[knot])
            )
        elif speckle != 0:
            grown = math.exp(speckle * after)
            estimate = offset + unit * (grown - 1 / grown) / (2 * speckle) * (1 + factor**2 * lift)
        if moved < untouched:
            estimate = pixels[i] + (estimate - pixels[i]) * moved / untouched
        pixels[i] = min(max(estimate, -largest), largest)
