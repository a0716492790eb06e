"""What to add after the algebraic inverse of the stabilising transform, so that brightness is kept.

The transform bends, so the mean of stabilised pixels restores too dark: by a quarter of a photon where there
are many (Mäkitalo and Foi 2013), and where there are few by an amount that depends on the detector.
"""

import numpy as np

from engine.noise.blocks import Blocks
from engine.noise.curve import Curve, Floats

REACH = 8.0
"""Beyond this many stabilised units from the offset, about 20 photons, the bias is constant."""
KNOTS = np.linspace(-REACH, REACH, 257)

Points = tuple[tuple[float, float], ...]
"""Pairs of a signal level and the bias there."""


def measure_bias(blocks: Blocks, curve: Curve, noise: Floats) -> Points:
    """Compare the means of flat blocks before and after the transform, at the dim levels.

    `noise` is the variance of each block's noise, apart from its texture.
    """
    if abs(curve.gain) < curve.unit / 4:
        return ()
    mean, spread = (
        curve.stabilise(blocks.mean),
        blocks.power.mean(axis=1) / curve.sigma(blocks.mean).clip(1e-30) ** 2,
    )
    stable = curve.stabilise(blocks.pixels[dim := abs(mean) < REACH])
    mean[dim], spread[dim] = stable.mean(axis=1), stable.var(axis=1)
    bias = blocks.mean - curve.restore(mean)
    # A block's own spread is what causes the bias, so only its neighbours may judge its flatness.
    busyness, points = blocks.around(spread), []
    edges = np.sign(curve.gain) * np.array([-1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6])
    bins = np.digitize(mean, edges)
    for index in range(1, len(edges)):
        members = np.flatnonzero((bins == index) & (spread < 3))
        if len(members) >= 32 * blocks.overlap:
            flat = members[busyness[members] <= np.quantile(busyness[members], 0.7)]
            # Texture adds to a block's bias too, but only the half or so that denoising smooths away counts.
            share = np.sqrt(noise[flat].mean() / blocks.pixels[flat].var(axis=1).mean())
            points.append((float(curve.restore(mean[flat].mean())), float(share * bias[flat].mean())))
    return tuple(points)


def tabulate_bias(curve: Curve, measured: Points) -> Floats:
    """The bias at `KNOTS`: as measured near those levels, and elsewhere that of Poisson-Gaussian noise."""
    if curve.gain == 0:
        return np.zeros_like(KNOTS)
    stable, bias = _poisson_gaussian_bias(curve)
    if measured:
        levels, values = np.transpose(measured)
        at = curve.stabilise(levels)
        far = abs(stable[:, None] - at).min(axis=1) > 1
        far[0] = True
        stable, bias = np.append(stable[far], at), np.append(bias[far], values)
    order = np.argsort(stable)
    return np.interp(KNOTS, stable[order], bias[order])


def speckle_ratio(curve: Curve) -> float:
    """The bias of speckle over the signal, for the gamma distribution of an intensity."""
    if not curve.speckle:
        return 0.0
    from scipy.special import digamma, polygamma  # slow to import

    looks = np.geomspace(1e6, 0.3, 300)
    return float(np.interp(curve.speckle**2, polygamma(1, looks), looks / np.exp(digamma(looks)) - 1))


def _poisson_gaussian_bias(curve: Curve) -> tuple[Floats, Floats]:
    """Stabilised means and their bias, by summing over photon counts and read noise."""
    counts, rates = np.arange(64), np.linspace(0.01, 5, 40) ** 2
    steps = np.log(rates[:, None] / np.maximum(counts, 1)) * (counts > 0)
    chances = np.exp(np.cumsum(steps, axis=1) - rates[:, None])
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    noisy = curve.stabilise(curve.offset + curve.gain * counts[:, None] + curve.read_noise * nodes)
    stable = np.einsum("rc,cn,n->r", chances, noisy, weights / weights.sum())
    bias = curve.offset + curve.gain * rates - curve.restore(stable)
    side = np.sign(curve.gain)
    near = abs(stable) < REACH - 1
    below = stable[0] - side * (2 * curve.read_noise / curve.unit + 1e-3)
    # A few σ below the offset the transform is straight, and far above it the bias is a quarter of a photon.
    return np.r_[below, stable[near], side * REACH], np.r_[0, bias[near], curve.gain / 4]
