"""How the noise is shared among frequencies."""

from dataclasses import astuple, dataclass

import numpy as np

from engine.noise.blocks import HALVES, RADIUS, Blocks, Indices
from engine.noise.curve import Floats

_FLAT_BLOCKS = 150


@dataclass(frozen=True)
class Spectrum:
    """The mean power of each DCT coefficient but the DC term."""

    flat: Floats
    """In the flattest blocks: noise, and a little texture."""
    busy: Floats
    """In blocks that are busier than most: the same noise, and more texture."""

    @property
    def purity(self) -> Floats:
        """Near 1 for a coefficient that texture leaves alone, and near 0 for one that it dominates."""
        return np.minimum(self.flat / self.busy, 1)

    @property
    def noise_weights(self) -> Floats:
        """Where to measure noise. What correlated noise hardly reaches holds rounding, or film grain."""
        return self.purity**2 * np.minimum(self.flat / np.quantile(self.flat, 0.8), 1)

    @property
    def texture_weights(self) -> Floats:
        """Where to look for texture."""
        return (1.05 - self.purity) / self.flat


FIRST_GUESS = Spectrum(np.ones_like(RADIUS), np.ones_like(RADIUS))


def measure_spectrum(blocks: Blocks, variance: Floats, guess: Spectrum) -> Spectrum:
    """The spectrum, in units of each block's noise `variance`."""
    order = np.argsort(blocks.busyness(variance, guess.texture_weights), kind="stable")
    overall, bright = _among(blocks, variance, order), blocks.mean > blocks.mean.mean()
    if bright.sum() < 2 * _FLAT_BLOCKS * blocks.overlap:
        return overall
    # The flattest blocks tend to be background, whose noise may run another way, as streaks do in CT's air.
    # Then the subject counts, unless it differs merely by a slope or is far coarser, as with texture.
    subject = _among(blocks, variance, order[bright[order]].reshape(2, -1))
    ratios = np.log(subject.flat / overall.flat)[RADIUS > 3]
    slope = np.polyval(np.polyfit(RADIUS[RADIUS > 3], ratios, 1), RADIUS[RADIUS > 3])
    share = np.interp(np.std(ratios - slope), [0.3, 0.5], [0, 1])
    fineness = np.average(RADIUS, weights=subject.flat) / np.average(RADIUS, weights=overall.flat)
    share *= np.interp(fineness, [0.6, 0.75], [0, 1])
    return Spectrum(
        *(share * a + (1 - share) * b for a, b in zip(astuple(subject), astuple(overall), strict=True))
    )


def _among(blocks: Blocks, variance: Floats, order: Indices) -> Spectrum:
    """`order` ranks the blocks for each half, the flattest first."""
    count = order.shape[1]
    few = int(np.clip(_FLAT_BLOCKS * blocks.overlap, 0.05 * count, 0.4 * count))
    flat, busy = (
        np.where(HALVES[0], *np.einsum("hbk,hb->hk", blocks.power[chosen], 1 / variance[chosen]))
        / chosen.shape[1]
        for chosen in (order[:, :few], order[:, int(0.4 * count) : int(0.8 * count)])
    )
    floor = 1e-12 * flat.mean() + 1e-30
    return Spectrum(flat + floor, busy + floor)
