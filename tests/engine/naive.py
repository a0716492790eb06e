"""Slow, plain versions of the methods, in float64, that read like the papers."""

from itertools import product

import numpy as np
import pywt
import scipy.fft
import scipy.linalg
import scipy.special
import scipy.stats


def matrix(name, size):
    """A 1-D transform with rows of unit length."""
    if name == "dct":
        rows = scipy.fft.dct(np.eye(size), axis=0)
    elif name == "hadamard":
        rows = scipy.linalg.hadamard(size).astype(float)
    else:
        rows = np.eye(size)
        for length in (size >> level for level in range(size.bit_length() - 1)):
            rows[:length] = np.vstack(pywt.dwt(rows[:length], name, "periodization", axis=0))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def lag(covariance, dy, dx):
    reach = len(covariance) // 2
    return covariance[reach + dy, reach + dx] if max(abs(dy), abs(dx)) <= reach else 0.0


def coefficient_variances(transform, covariance):
    """The diagonal of T C Tᵀ, where C is the covariance of a patch's 64 pixels."""
    pixels = list(product(range(8), repeat=2))
    between = np.array([[lag(covariance, y - v, x - u) for v, u in pixels] for y, x in pixels])
    both = np.kron(transform, transform)
    return np.diag(both @ between @ both.T).reshape(8, 8)


def group(guide, y, x, radius, size, threshold, handicap, candidates=None):
    """The corners of the patches most like the one at (y, x): a power of two of them, itself first."""

    def distance(offset):
        dy, dx = offset
        difference = guide[y : y + 8, x : x + 8] - guide[y + dy : y + dy + 8, x + dx : x + dx + 8]
        # Distances are compared to 13 significant bits.
        mantissa, exponent = np.frexp(np.mean(difference**2) + handicap(dy, dx))
        return np.ldexp(np.floor(mantissa * 2**13), exponent - 13) if dy or dx else -1

    candidates = candidates or product(range(-radius, radius + 1), repeat=2)
    window = sorted(candidates, key=lambda o: (distance(o), np.hypot(*o)))
    alike = [(y + dy, x + dx) for dy, dx in window[:size] if distance((dy, dx)) <= threshold]
    return alike[: 2 ** int(np.log2(len(alike)))]


def near_coarse_matches(guide, y, x, radius, size):
    """The offsets beside the best ones at half the resolution, where a patch spans 16 × 16 pixels."""
    reach = (radius - 4) // 2
    side, rim = 2 * reach + 8, 2 * reach + 4
    halved = guide[y - rim :, x - rim :][: 2 * side, : 2 * side].reshape(side, 2, side, 2).mean(axis=(1, 3))
    coarse = np.subtract(group(halved, reach, reach, reach, size // 2, np.inf, lambda *_: 0), reach)
    return sorted({(2 * y + v, 2 * x + u) for y, x in coarse for v, u in product((-1, 0, 1), repeat=2)})


def in_one_segment(guide, members, radius, size):
    (y, x), span = members[0], range(-radius, radius + 1)
    means = {(y + v, x + u): guide[y + v :, x + u :][:8, :8].mean() for v, u in product(span, span)}
    low, high = min(means.values()), max(means.values())
    bright = {corner: high - low > 1.5 and mean > (low + high) / 2 for corner, mean in means.items()}
    kept = [corner for corner in members if bright[corner] == bright[y, x]][:size]
    return kept[: 2 ** int(np.log2(len(kept)))]


def probability(noisy, members, covariance):
    """The geometric mean of the χ² densities of the members' distances from the first."""
    (y0, x0), logs = members[0], [scipy.stats.chi2.logpdf(64, 64)]
    for y, x in members[1:]:
        variance = lag(covariance, 0, 0) - lag(covariance, y - y0, x - x0)
        distance = np.sum((noisy[y : y + 8, x : x + 8] - noisy[y0 : y0 + 8, x0 : x0 + 8]) ** 2) / (
            2 * variance
        )
        gamma = (2 * 64 + max(0, 8 - abs(y - y0)) * max(0, 8 - abs(x - x0))) / (2 * 64)
        logs.append(scipy.stats.chi2.logpdf(max(distance / gamma, 1e-3), 64 / gamma))
    return np.exp(max(np.mean(logs), -60))


def bm3d_stage(noisy, basic, covariance, stage):
    """Hard thresholding if `basic` is None, else Wiener filtering. Planes are (channel, y, x)."""
    radius, (_, height, width) = stage.search_radius, noisy.shape
    pad = radius + 8
    noisy, pilot = (
        np.pad(planes.astype(float), [(0, 0), (pad, pad), (pad, pad)], "symmetric")
        for planes in (noisy, noisy if basic is None else basic)
    )
    share = 1 if basic is None else stage.noisy_share
    guide = (1 - share) * pilot[0] + share * noisy[0]
    patch, window = matrix(stage.transform, 8), np.outer(np.kaiser(8, 2), np.kaiser(8, 2))
    variances = [coefficient_variances(patch, channel) for channel in covariance]
    numerator, denominator = np.zeros((2, *noisy.shape))

    def grid(extent):
        return [pad + at for at in range(-7, extent) if at % stage.step == stage.grid_shift]

    def handicap(dy, dx):
        return 2 * share**2 * max(lag(covariance[0], dy, dx), 0)

    for corner in product(grid(height), grid(width)):
        threshold = stage.match_threshold * lag(covariance[0], 0, 0)
        size = 32 if stage.segmented else stage.group_size
        near = near_coarse_matches(guide, *corner, radius, size) if stage.hierarchical else None
        members = group(guide, *corner, radius, size, threshold, handicap, near)
        if stage.segmented:
            members = in_one_segment(guide, members, radius, stage.group_size)
        across = matrix(stage.group_transform, len(members))
        # Where references overlap by half, those on the white squares can be left out.
        spare = stage.step <= 4 and sum((at - pad) // stage.step for at in corner) % 2
        for channel, variance in enumerate(variances):
            if spare and (channel or stage.chessboard):
                continue
            observed, estimated = (
                np.tensordot(across, [patch @ plane[y : y + 8, x : x + 8] @ patch.T for y, x in members], 1)
                for plane in (noisy[channel], pilot[channel])
            )
            level = (stage.noise_multiple * (stage.chroma_strength if channel else 1)) ** 2 * variance
            factors = 1.0 * (observed**2 > level) if basic is None else estimated**2 / (estimated**2 + level)
            if stage.steepness and basic is None:
                factors = scipy.special.expit(stage.steepness * (abs(observed) / np.sqrt(level) - 1))
            factors += stage.sharpness * (3 * factors**2 - 2 * factors**3 - factors)
            factors[0, 0, 0] = 1
            weight = 1 / np.sum(factors**2 * variance)
            if stage.probabilistic:
                weight = probability(noisy[0], members, covariance[0])
            back = np.linalg.inv(patch)
            filtered = back @ np.tensordot(np.linalg.inv(across), factors * observed, 1) @ back.T
            for (y, x), estimate in zip(members, filtered, strict=True):
                numerator[channel, y : y + 8, x : x + 8] += weight * window * estimate
                denominator[channel, y : y + 8, x : x + 8] += weight * window
    inside = np.s_[:, pad:-pad, pad:-pad]
    return numerator[inside] / denominator[inside]


def nlm(noisy, covariance, stage):
    """Patchwise NLM. Planes are (channel, y, x), and all channels count in the distance."""
    side, radius, (_, height, width) = stage.patch_size, stage.search_radius, noisy.shape
    pad = radius + side
    noisy = np.pad(noisy.astype(float), [(0, 0), (pad, pad), (pad, pad)], "symmetric")
    noise = covariance.mean(axis=0)
    offsets = [offset for offset in product(range(-radius, radius + 1), repeat=2) if offset != (0, 0)]
    expected = np.array([2 * (lag(noise, 0, 0) - lag(noise, *offset)) for offset in offsets])
    numerator, denominator = np.zeros((2, *noisy.shape))
    middle = np.pad(np.ones((stage.middle,) * 2), (side - stage.middle) // 2)
    for y, x in product(range(pad - side + 1, pad + height), range(pad - side + 1, pad + width)):
        patch = noisy[:, y : y + side, x : x + side]
        others = np.array([noisy[:, y + dy : y + dy + side, x + dx : x + dx + side] for dy, dx in offsets])
        distances = np.mean((others - patch) ** 2, axis=(1, 2, 3))
        weights = np.exp(-np.maximum(distances - expected, 0) / (stage.h**2 * lag(noise, 0, 0)))
        own = stage.own_weight if stage.pooled else max(weights.max(), stage.own_weight)
        estimate = (np.tensordot(weights, others, 1) + own * patch) / (weights.sum() + own)
        say = middle * (weights.sum() + own if stage.pooled else 1)
        numerator[:, y : y + side, x : x + side] += say * estimate
        denominator[:, y : y + side, x : x + side] += say
    return numerator[:, pad:-pad, pad:-pad] / denominator[:, pad:-pad, pad:-pad]
