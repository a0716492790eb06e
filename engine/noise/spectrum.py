"""How the noise is shared among frequencies."""

from dataclasses import dataclass

import numpy as np

from engine.noise.blocks import HALVES, RADIUS, Blocks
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
    power, count = blocks.power / variance[:, None], len(blocks)
    few = int(np.clip(_FLAT_BLOCKS * blocks.overlap, 0.05 * count, 0.4 * count))
    order = np.argsort(blocks.busyness(power, guess.texture_weights), kind="stable")
    flat, busy = (
        np.where(HALVES[0], *power[chosen].mean(axis=1))
        for chosen in (order[:, :few], order[:, int(0.4 * count) : int(0.8 * count)])
    )
    floor = 1e-12 * flat.mean() + 1e-30
    return Spectrum(flat + floor, busy + floor)
