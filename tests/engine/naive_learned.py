"""BM3D with learned shrinkage on a stack, slowly and in float64. A plane is a stack of one."""

from itertools import product

import numpy as np
import scipy.ndimage

from engine.bm3d.groups import ranked_steps
from engine.bm3d.learned import KNEES, LEAST_SLOPE
from engine.bm3d.transforms import TRANSFORMS
from tests.engine.naive import coefficient_variances, lag, matrix


def group(guide, corner, window, size, handicap, buckets):
    """The quick search: on pairs of planes, in eighths of σ, among the best of each bucket."""
    pairs = guide[:-1] + guide[1:] if window.depth > 1 else guide
    steps, side = np.rint(pairs * 8), 2 * window.radius + 1

    def patch(at):
        return steps[at[0] : at[0] + window.depth : 2, at[1] : at[1] + 8, at[2] : at[2] + 8]

    best = {}
    for rank, offset in enumerate(ranked_steps(window)):
        if 0 <= corner[0] + offset[0] <= len(guide) - window.depth:
            distance = np.sum((patch(corner + offset) - patch(corner)) ** 2)
            mantissa, exponent = np.frexp(
                distance + int(handicap(*offset) * 64 * 64 * window.depth) * (rank > 0)
            )
            dz, dy, dx = offset + np.array([window.depth_radius, window.radius, window.radius])
            bucket, key = (
                ((dz * side + dy) * 4 * (-(-side // 4) | 1) + dx) % buckets,
                (np.ldexp(np.floor(mantissa * 2**13), exponent), rank),
            )
            best[bucket] = min(best.get(bucket, key), key)
    return [corner + ranked_steps(window)[rank] for _, rank in sorted(best.values())[:size]]


def shrink(noisy, pilot, weights):
    """(members, 8, 8) in units of σ, with the horizontal frequency first. The estimate, and the factors."""
    strengths = []
    for source, knees in zip([noisy] if pilot is None else [noisy, pilot], KNEES, strict=False):
        mean, others = source[0] ** 2, np.mean(source[1:] ** 2, axis=0)
        mean[0, 0] = mean[0, 1]
        strengths += [mean / (mean + knees[0]), others / (others + knees[1])]
    measures = [
        1,
        *(4 * strength.mean() for strength in strengths),
        2 / (2 + np.hypot(*np.indices((8, 8)))),
    ]
    measures += strengths + [
        scipy.ndimage.uniform_filter(strength, 3, mode="nearest") for strength in strengths
    ]
    curves = np.tensordot(weights.reshape(2, -1, len(measures)), np.broadcast_arrays(*measures), 1)
    base, root, *others = curves[np.minimum(range(len(noisy)), 1)].swapaxes(0, 1)
    slope = root**2 + LEAST_SLOPE
    if pilot is None:
        kept = np.clip(base + slope * noisy**2, 0, 1)
        return kept * noisy, kept
    agreement, pull = others
    kept = 1 - 1 / np.maximum(base + slope * pilot**2 + agreement * (noisy - pilot) * pilot, 1)
    return kept * noisy + (1 - kept) * pull * pilot, kept


def bm3d_stage(noisy, basic, noise, stage):
    """Stacks are (channel, plane, y, x)."""
    (_, planes, height, width), pad, depth = noisy.shape, stage.search_radius + 8, stage.depth
    noisy, pilot = (
        np.pad(stack.astype(float), [(0, 0), (0, 0), (pad, pad), (pad, pad)], "symmetric")
        for stack in (noisy, noisy if basic is None else basic)
    )
    share = 1 if basic is None else stage.noisy_share
    guide = pilot[0] + share * (noisy[0] - pilot[0])
    # The context of a coefficient depends on their order, so this is the kernel's own, whose basis is tested.
    patch = TRANSFORMS[stage.transform].matrix(8)
    patch, along = patch / np.linalg.norm(patch, axis=1, keepdims=True), matrix("dct", depth)
    between = np.array([[noise.between(a - b) for a in range(depth)] for b in range(depth)])
    window, back = np.outer(np.kaiser(8, 2), np.kaiser(8, 2)), np.linalg.inv(patch)
    numerator, denominator = np.zeros((2, *noisy.shape))
    last, shift = planes - depth, stage.depth_step // 2 * (basic is not None)
    layers = [z for z in range(last + 1) if z % stage.depth_step == shift or z in (0, last)]

    def grid(extent):
        return [pad + at for at in range(-7, extent) if at % stage.step == stage.grid_shift]

    def handicap(dz, dy, dx):
        pairs = noise.between(dz + np.array([-1, 0, 1])) @ ([0.5, 1, 0.5] if depth > 1 else [0, 1, 0])
        return 2 * share**2 * max(lag(noise.covariance[0], dy, dx), 0) * pairs

    for z, y, x in product(layers, grid(height), grid(width)):
        spare = ((y - pad) // stage.step + (x - pad) // stage.step + z // stage.depth_step * (depth > 1)) % 2
        if spare and stage.chessboard:
            continue
        members = group(
            guide, np.array([z, y, x]), stage.window, stage.group_size, handicap, 8 * stage.group_size
        )
        boxes = [np.s_[z : z + depth, y : y + 8, x : x + 8] for z, y, x in members]
        across = matrix("haar", len(members))
        for channel, covariance in enumerate(noise.covariance[: 1 if spare else None]):
            own, fall, floor, *tables = stage.weights[-1 if channel else 0]
            variance = np.multiply.outer(
                np.diag(along @ between @ along.T), coefficient_variances(patch, covariance).T
            )
            sigma = (
                np.sqrt(variance)[:, None] * stage.noise_multiple * (stage.chroma_strength if channel else 1)
            )
            observed, estimated = (
                np.einsum(
                    "km,wz,vy,ux,mzyx->wkuv",
                    across,
                    along,
                    patch,
                    patch,
                    [stack[box] for box in boxes],
                    optimize=True,
                )
                / sigma
                for stack in (noisy[channel], pilot[channel])
            )
            tables = np.reshape(tables, (-1, 32 if basic is None else 112))
            waves = [
                shrink(observed[w], None if basic is None else estimated[w], tables[min(w, len(tables) - 1)])
                for w in range(depth)
            ]
            shrunk, kept = np.swapaxes(waves, 0, 1)
            shrunk[0, 0, 0, 0], kept[0, 0, 0, 0] = observed[0, 0, 0, 0], 1
            weight = 1 / (np.sum(kept**2 * variance[:, None]) + depth * np.exp(floor))
            filtered = np.einsum(
                "km,wz,yv,xu,wkuv->mzyx", across, along, back, back, shrunk * sigma, optimize=True
            )
            for box, estimate, rank in zip(
                boxes, filtered, np.exp([own, *np.linspace(0, fall, len(boxes) - 1)]), strict=True
            ):
                numerator[channel][box] += weight * rank * window * estimate
                denominator[channel][box] += weight * rank * window
    inside = np.s_[..., pad:-pad, pad:-pad]
    return numerator[inside] / denominator[inside]
