"""Narrow gaps filled from similar patches (the lecture notes' §6.4).

The plane is cut into cells, and kriging predicts a cell's gap from the ring of known pixels around it. The
covariance is that of the patches which best match the ring, plus a smooth one for what they cannot explain.
A first pass has the smooth one alone, so that a patch may have gaps of its own. No cell waits for another.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.jit import kernel
from engine.simd import Array

WIDEST = 16
"""A gap is filled unless it holds a square of more than this side, or lies beside one that does."""
CELL = 8
_RING = 3
_REACH = WIDEST // 2 + 1 + _RING
_RADIUS = 20
_PATCHES = 64
_SMOOTH_SHARE = 4.0
"""The smooth covariance beside that of the patches. With less, their chance details are copied."""

MASK_HALO = 2 * WIDEST
_MATCHED = _REACH + _RADIUS
HALO = _MATCHED + MASK_HALO


def narrow_gaps(invalid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Right but for the outer MASK_HALO pixels."""
    from scipy.ndimage import maximum_filter, minimum_filter  # slow to import

    if not invalid.any():
        return invalid
    return invalid & ~maximum_filter(minimum_filter(invalid, WIDEST + 1), 3 * WIDEST + 1)


def fill_gaps(plane: NDArray[Any], wanted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The plane within its halo, with the wanted pixels filled. It must be made of whole cells."""
    known, wanted = np.ascontiguousarray(plane, float), np.ascontiguousarray(wanted)
    filled = known
    for margin, radius in ((MASK_HALO, 0), (HALO, _RADIUS)):
        inside = wanted[margin:-margin, margin:-margin]
        cells = np.argwhere(inside.reshape(len(inside) // CELL, CELL, -1, CELL).any(axis=(1, 3)))
        filled = _fill_cells(known, filled, wanted, np.ascontiguousarray(cells * CELL + margin), radius)
    return filled[HALO:-HALO, HALO:-HALO]


@kernel
def _fill_cells(known: Array, draft: Array, wanted: Array, cells: Array, radius: int) -> Array:
    width, pixels, filled = known.shape[1], draft.ravel(), draft.copy()
    for top, left in cells:
        ys, xs = np.nonzero(wanted[top : top + CELL, left : left + CELL])
        gap = (top + ys) * width + left + xs
        ring, weights = _ring(known, top + ys, left + xs)
        shifts = _matches(known.ravel(), pixels, width, ring, weights, gap, radius)
        places = np.concatenate((ring, gap))
        patches = np.empty((len(places), len(shifts)))
        for k in range(len(places)):
            patches[k] = pixels[places[k] + shifts]
        estimates = _krige(pixels[ring], weights, patches, places // width, places % width)
        for k in range(len(gap)):
            filled[top + ys[k], left + xs[k]] = estimates[k]
    return filled


@kernel
def _ring(known: Array, ys: Array, xs: Array) -> tuple[Array, Array]:
    """The known pixels that border a gap, as flat indices, and weights that fall with distance."""
    places, distances = [], []
    depths = np.full(len(ys), np.inf)
    for y in range(ys.min() - _REACH + _RING, ys.max() + _REACH - _RING + 1):
        for x in range(xs.min() - _REACH + _RING, xs.max() + _REACH - _RING + 1):
            if not np.isnan(known[y, x]) and np.isnan(
                known[y - _RING : y + _RING + 1, x - _RING : x + _RING + 1].sum()
            ):
                nearest = np.inf
                for k in range(len(ys)):
                    distance = math.sqrt((ys[k] - y) ** 2 + (xs[k] - x) ** 2)
                    nearest, depths[k] = min(nearest, distance), min(depths[k], distance)
                places.append(y * known.shape[1] + x)
                distances.append(nearest)
    far = np.array(distances)
    near = far <= 2 * depths.max() + 1
    weights = 1 / far[near]
    return np.array(places)[near], weights / weights.sum()


@kernel
def _matches(
    known: Array, pixels: Array, width: int, ring: Array, weights: Array, gap: Array, radius: int
) -> Array:
    """The shifts at which the ring is most alike, but for its level. Those with a true middle come first."""
    side = 2 * radius + 1
    sums, squares, holes = np.zeros((3, side, side))
    for dy in range(side):
        start = (dy - radius) * width - radius
        for k in range(len(ring)):
            own, weight, others = pixels[ring[k]], weights[k], pixels[ring[k] + start :]
            for dx in range(side):
                sums[dy, dx] += weight * (others[dx] - own)
                squares[dy, dx] += weight * (others[dx] - own) ** 2
        for at in gap:
            for dx in range(side):  # It becomes NaN where the draft has none.
                holes[dy, dx] += np.isnan(known[at + start + dx]) + 0 * pixels[at + start + dx]
    share = (holes / len(gap)).ravel()
    errors = np.where(share < 0.5, (squares - sums**2).ravel() * (1 + 4 * share), np.inf)
    best = np.argsort(errors, kind="mergesort")[:_PATCHES]
    best = best[np.isfinite(errors[best])]
    return (best // side - radius) * width + best % side - radius


@kernel
def _krige(ring: Array, weights: Array, patches: Array, ys: Array, xs: Array) -> Array:
    """The gap's pixels. `patches` and the coordinates list the ring's pixels and then the gap's."""
    count, total = len(ring), len(ys)
    prior, spread = np.full(total, (weights * ring).sum()), 1.0
    if patches.shape[1]:
        for n in range(patches.shape[1]):
            patches[:, n] -= (weights * patches[:count, n]).sum()
        for k in range(total):
            prior[k] += patches[k].mean()
            patches[k] -= patches[k].mean()
        spread = max(_SMOOTH_SHARE * (patches[:count] ** 2).sum() / count, 1e-300)
    covariance = np.zeros((total, count))
    for i in range(total):
        for j in range(min(i + 1, count)):
            far = math.sqrt((ys[i] - ys[j]) ** 2 + (xs[i] - xs[j]) ** 2)
            shared = 0.0
            for n in range(patches.shape[1]):
                shared += patches[i, n] * patches[j, n]
            # An unknown level, Matérn's covariance of order 3/2, and a little noise.
            smooth = 1 + (1 + far) * math.exp(-far) + 0.005 * (i == j)
            covariance[i, j] = smooth + shared / spread
    return prior[count:] + _conditional_mean(covariance, ring - prior[:count])


@kernel
def _conditional_mean(covariance: Array, known: Array) -> Array:
    """Of the rows below the square, by Cholesky's method in place. LAPACK rounds by its number of threads."""
    count, values = len(known), np.zeros(len(covariance))
    for i in range(len(covariance)):
        row = covariance[i]
        for j in range(min(i + 1, count)):
            other, rest = covariance[j], row[j]
            for k in range(j):
                rest -= row[k] * other[k]
            row[j] = math.sqrt(max(rest, 1e-12)) if i == j else rest / other[j]
            if j < i:
                values[i] += row[j] * values[j]
        if i < count:
            values[i] = (known[i] - values[i]) / row[i]
    return values[count:]
