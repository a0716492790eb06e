"""Slow, plain versions of the pixelwise variants, in float64. Planes are (channel, y, x)."""

from itertools import product

import numpy as np
import scipy.ndimage
import scipy.signal
from scipy.stats import chi2, norm

from tests.engine.naive import lag


def square(radius):
    return np.array(list(product(range(-radius, radius + 1), repeat=2)))


def window(radius):
    return np.array([offset for offset in square(radius) if offset.any()])


def weighted_means(noisy, radius, halo, weigh):
    """`weigh(padded planes, pixel)` gives the pixel's own weight, and those of its window."""
    padded = np.pad(noisy.astype(float), [(0, 0), (halo, halo), (halo, halo)], "symmetric")
    estimate, offsets = np.empty(noisy.shape), window(radius)
    for y, x in np.ndindex(noisy.shape[1:]):
        pixel = np.array([y, x]) + halo
        own, weights = weigh(padded, pixel)
        others = padded[:, *(pixel + offsets).T]
        estimate[:, y, x] = (own * noisy[:, y, x] + others @ weights) / (own + weights.sum())
    return estimate


def turned_disc(planes, pixel, points):
    """The disc, sampled so that its centroid is on the x axis and its seventh Hu moment is positive."""
    mass, (y, x) = planes[0, *(pixel + points).T] + 1e6, points.T  # a faint pattern on a bright ground
    cy, cx = mass @ points / mass.sum()
    m30, m21, m12, m03 = (mass @ ((x - cx) ** p * (y - cy) ** (3 - p)) for p in (3, 2, 1, 0))
    a, b = m30 + m12, m21 + m03
    hu7 = (3 * m21 - m03) * a * (a**2 - 3 * b**2) - (m30 - 3 * m12) * b * (3 * a**2 - b**2)
    angle, y = np.arctan2(cy, cx), -y if hu7 < 0 else y
    places = pixel[:, None] + [x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)]
    return np.array([scipy.ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in planes])


def pixelwise(noisy, covariance, method, turned, passes=None):
    """Zimmer, Didas and Weickert (2008), eq. 2 to 5, 13, 15 and 16, with distances in σ²."""
    half, offsets, noise = method.patch_size // 2, window(method.search_radius), covariance.mean(axis=0)
    points = np.array([point for point in square(half) if not turned or np.hypot(*point) <= half])
    kernel = np.array(
        [np.exp(-(b @ b) / method.kernel_width**2) if b.any() else method.centre_weight for b in points]
    )
    variance, patches = lag(noise, 0, 0), {}
    # A bilinear sample at (s, t) has the variance Σ w w' C. Simpson's rule averages that exactly.
    simpson = [(0, 1 / 6), (0.5, 4 / 6), (1, 1 / 6)]
    sampled = sum(
        p
        * q
        * np.sum(
            scipy.signal.correlate2d(w, w) * [[lag(noise, y, x) for x in (-1, 0, 1)] for y in (-1, 0, 1)]
        )
        for (s, p), (t, q) in product(simpson, simpson)
        for w in [np.outer([1 - s, s], [1 - t, t])]
    )
    spreads = [
        [sampled if turned and b.any() else variance - lag(noise, *o) for b in points] for o in offsets
    ]
    expected = 2 * np.average(spreads, 1, kernel) / variance

    def patch(planes, pixel):
        if tuple(pixel) not in patches:
            patches[*pixel] = turned_disc(planes, pixel, points) if turned else planes[:, *(pixel + points).T]
        return patches[*pixel]

    def weigh(planes, pixel):
        squares = [np.mean((patch(planes, pixel) - patch(planes, pixel + o)) ** 2, axis=0) for o in offsets]
        distances = np.average(squares, 1, kernel) / variance
        deviation = np.sqrt(planes[:, *(pixel + points).T].var(axis=1).mean() / variance)
        scale = {"none": 1, "deviation": deviation, "best-match": distances[distances > 0.01].min()}
        excess = np.maximum(distances - method.noise_correction * expected, 0)
        weights = np.exp(-((excess / (method.h**2 * scale[method.adaptive])) ** method.power))
        kept = [passes(planes, pixel, o, covariance, method) for o in offsets] if passes else 1
        return method.own_weight, weights * kept

    return weighted_means(noisy, method.search_radius, method.search_radius + half, weigh)


def partial_distances_pass(planes, pixel, offset, covariance, method):
    """Vignesh, Oh and Kuo (2010): stop at the first inner square that is too far for two noisy copies."""
    for side in range(1, method.patch_size, 2):
        points, (mean, freedom) = pixel + square(side // 2), law_in_noise(covariance, offset, side)
        distance = np.sum((planes[:, *points.T] - planes[:, *(points + offset).T]) ** 2)
        if distance / mean * freedom > chi2.isf(norm.sf(method.tolerance), freedom):
            return False
    return True


def mean_and_gradient_pass(planes, pixel, offset, covariance, method):
    """Mahmoudi and Sapiro (2005), on the plane that fits each patch best."""
    points = square(method.patch_size // 2)
    fit = np.linalg.pinv(np.column_stack([np.ones(len(points)), points]))
    noise = np.diag(fit @ [[lag(covariance[0], *(p - q)) for p in points] for q in points] @ fit.T)
    a, b = (fit @ planes[0, *(at + points).T] for at in (pixel, pixel + offset))
    gradients = complex(*a[1:]), complex(*b[1:])
    clear = min(map(abs, gradients)) > method.tolerance * np.sqrt(noise[1:].sum())
    askew = clear and abs(np.angle(gradients[0] / gradients[1], deg=True)) > 45
    return abs(a[0] - b[0]) <= method.tolerance * np.sqrt(2 * noise[0]) and not askew


SCREENINGS = {"partial-distance": partial_distances_pass, "mean-gradient": mean_and_gradient_pass}


def slices(noisy, covariance, method):
    """Deledalle, Duval and Salmon (2012): an estimate for each shape, weighted by exp(−risk / T)."""
    half, offsets, noise = method.patch_size // 2, window(method.search_radius), covariance.mean(axis=0)
    halo, variance = method.search_radius + half, lag(noise, 0, 0)
    padded = np.pad(noisy.astype(float), [(0, 0), *[(halo + 3, halo + 3)] * 2], "symmetric")
    shared = np.array([lag(noise, *o) for o in offsets]) / variance

    def estimate_and_risk(points, pixel):
        kernel = np.exp(-np.sum(points**2, axis=1) / method.kernel_width**2)
        h2 = method.h**2 * method.patch_size / np.sqrt(len(points))
        here, there = padded[:, *(pixel + points).T], padded[:, *(pixel + points[:, None] + offsets).T]
        distances = np.average(np.mean((there - here[:, None]) ** 2, axis=0), 1, kernel) / variance
        weights = np.append(method.own_weight, np.exp(-np.maximum(distances - 2 + 2 * shared, 0) / h2))
        values = padded[:, *np.vstack([pixel, pixel + offsets]).T]
        estimate = np.average(values, 1, weights)
        spread = np.average((values - estimate[:, None]) ** 2, 1, weights).mean() / variance
        leverage = np.average([(lag(noise, *point) / variance) ** 2 for point in points], 0, kernel)
        divergence = np.average([1, *shared], 0, weights) + 2 * leverage * spread / (h2 * len(noisy))
        return *estimate, np.mean((estimate - values[:, 0]) ** 2) / variance + 2 * divergence - 1

    discs = [[p for p in square(half) if np.hypot(*p) < radius + 0.5] for radius in {half, (half + 1) // 2}]
    shapes = [
        np.array([p for p in disc if min(p * signs) >= 0])
        for disc, signs in product(discs, [(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
    ]
    rows, columns = (range(halo, halo + extent + 6) for extent in noisy.shape[1:])
    found = np.array(
        [[[estimate_and_risk(s, np.array([y, x])) for x in columns] for y in rows] for s in shapes]
    )
    weights = np.exp(-scipy.ndimage.uniform_filter(found[..., -1:], (1, 7, 7, 1)) / 0.07)
    return np.moveaxis((weights * found[..., :-1]).sum(axis=0) / weights.sum(axis=0), 2, 0)[:, 3:-3, 3:-3]


def distances(planes, pixel, radius, side):
    points = pixel + square(side // 2)
    return np.array(
        [np.sum((planes[:, *points.T] - planes[:, *(points + o).T]) ** 2) for o in window(radius)]
    )


def law_in_noise(covariance, offset, side):
    """The mean of the distance between two patches of noise, and the degrees of freedom that fit it."""
    points, reach = np.vstack([square(side // 2), square(side // 2) + offset]), covariance.shape[1] // 2
    lags = np.clip(points[:, None] - points, -reach - 1, reach + 1) + reach + 1
    subtract = np.hstack([np.eye(side**2), -np.eye(side**2)])
    parts = [subtract @ np.pad(channel, 1)[*lags.T] @ subtract.T for channel in covariance]
    mean, variance = sum(map(np.trace, parts)), 2 * np.sum(np.square(parts))
    return mean, 2 * mean**2 / variance


def probabilistic(noisy, covariance, method, validated):
    """Sharifymoghaddam (2015), §3.2.1 and §3.2.2. Also returns the share of the patches rejected."""
    radius, side, far, kept = method.search_radius, method.patch_size, (99, 99), []
    mean, freedom = np.transpose([law_in_noise(covariance, o, side) for o in window(radius)])
    _, own_freedom = law_in_noise(covariance, far, side)
    test_side = method.validation_patch_size if validated else side
    test_mean = np.array([law_in_noise(covariance, o, test_side)[0] for o in window(radius)])
    _, test_freedom = law_in_noise(covariance, far, test_side)

    def valid(planes, pixel):
        unsorted = distances(planes, pixel, radius, test_side) / test_mean * test_freedom
        ranked, count = np.sort(unsorted), len(unsorted)
        trusted = int(np.ceil(method.trusted_share * count))
        rise = max(ranked[trusted - 1] - chi2.ppf((trusted - 0.5) / count, test_freedom), 0) if trusted else 0
        f, share = chi2.cdf(ranked - rise, test_freedom), np.arange(1, count + 1) / count
        outside = share < f - method.tolerance * np.sqrt(f * (1 - f) / count)
        return unsorted < ranked[trusted:][outside[trusted:]].min(initial=np.inf)

    def weigh(planes, pixel):
        kept.append(valid(planes, pixel) if validated else True)
        weights = chi2.pdf(distances(planes, pixel, radius, side) / mean * freedom, freedom)
        return chi2.pdf(own_freedom, own_freedom), weights * kept[-1]

    estimate = weighted_means(noisy, radius, radius + max(side, test_side) // 2, weigh)
    return estimate, 1 - np.mean(kept)
