"""Shrinkage whose threshold is learned, and follows a coefficient's context (lecture notes, §6.3).

A coefficient is more likely signal where the same frequency is strong in the rest of its group, or where the
frequencies beside it are. A few such measures, taken once for a group, set one curve for its mean patch and
one for its differences. Whatever the weights, a coefficient far above the noise is kept whole.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from engine.bm3d.groups import AREA, PATCH
from engine.bm3d.shrinkage import Group, Spectrum
from engine.bm3d.transforms import TRANSFORMS
from engine.jit import inlined
from engine.simd import LANES, Array, Buffer, Value, add_up, aligned_zeros, unrolled

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
"""`python -m benchmarks.shrinkage` fits it."""
KNEES = ((6.0, 3.0), (3.0, 0.3))
"""The energy, in σ², that counts as half strong: noisy and in the pilot, in the mean patch and the others."""
LEAST_SLOPE = 0.005
FREQUENCIES = (2 / (2 + np.hypot(*np.indices((PATCH, PATCH))))).astype(np.float32)

Weights = tuple[float, ...]
"""As logarithms: the reference's share, the last member's, and `Learned.floor`. Then `Learned.weights`."""


class Learned(NamedTuple):
    shares: Array
    """What each member weighs in aggregation."""
    floor: float
    """Added to the noise that is left in a group, before it is weighed by that."""
    weights: Array
    """(frequency across planes, mean patch or the others, parameter of the curve, measure)."""
    frequencies: Array
    scale: Array
    unscale: Array
    """For each coefficient of a patch: to units of σ, and back with the transform's gain."""
    strengths: Array
    """Of the current group: (noisy or pilot, mean patch or the others, 2-D coefficient)."""
    curves: Array
    """Of the current group: (mean patch or the others, parameter, 2-D coefficient)."""


@cache
def fitted(name: str) -> tuple[Weights, ...]:
    """Those of each stage."""
    return tuple(map(tuple, json.loads(WEIGHTS_FILE.read_text())[name]))


def table_shape(piloted: bool) -> tuple[int, int, int]:
    return (2, 4, 14) if piloted else (2, 2, 8)


def learned_law(weights: Weights, spectrum: Spectrum, size: int, piloted: bool) -> Learned:
    """A second table of weights serves all frequencies across planes but the lowest."""
    tables = np.array(weights[3:], np.float32).reshape(-1, *table_shape(piloted))
    scale, unscale = aligned_zeros((2, *spectrum.noise.shape))
    scale[:], unscale[:] = spectrum.noise**-0.5, spectrum.noise**0.5 * spectrum.inverse_gain
    strengths, curves = aligned_zeros((2, 8, AREA))
    waves = tables.take(range(len(scale)), axis=0, mode="clip")
    shares = np.exp([weights[0], *np.linspace(0, weights[1], size - 1)], dtype=np.float32)
    return Learned(
        shares, np.exp(np.float32(weights[2])), waves, FREQUENCIES, scale, unscale, strengths, curves
    )


@inlined
def shrink_learned(
    group: Group, wave: int, spectrum: Spectrum, law: Learned, size: int, piloted: bool
) -> Any:
    """Shrink the patches at one frequency across planes. Returns the noise variance left in them."""
    first, left = wave * size * AREA, law.floor
    for at in range(0, AREA, LANES):
        _measure(group.noisy, first + at, law, wave * AREA, at, size, 0)
        if piloted:
            _measure(group.pilot, first + at, law, wave * AREA, at, size, 1)
    _set_curves(law, wave, piloted)
    for at in range(0, AREA, LANES):
        left += _apply(group, first + at, spectrum, law, wave * AREA, at, size, piloted)
    return left


def _norms(size: int) -> Array:
    return np.linalg.norm(TRANSFORMS["haar"].matrix(size), axis=1)


@unrolled
def _measure(patches: Buffer, first: int, law: Any, wave: int, at: int, size: int, source: int) -> None:
    """Transform one vector across the group, into units of σ, and note how strong it is."""
    across = TRANSFORMS["haar"].forward([patches.load(first + k * AREA) for k in range(size)])
    scale = law.scale.load(wave + at)
    mean, *others = (value * (scale * (1 / norm)) for value, norm in zip(across, _norms(size), strict=True))
    for k, value in enumerate((mean, *others)):
        patches.store(first + k * AREA, value)
    energies = mean * mean, add_up([value * value for value in others]) * (1 / len(others))
    for part, (energy, knee) in enumerate(zip(energies, KNEES[source], strict=True)):
        law.strengths.store(at + (2 * source + part) * AREA, energy / (energy + knee))


@unrolled
def _set_curves(law: Any, wave: int, piloted: bool) -> None:
    parts, parameters, count = table_shape(piloted)
    strengths = [law.strengths.load(index * AREA, AREA) for index in range(4 if piloted else 2)]
    # The mean patch's DC term is the brightness, which says nothing of detail.
    strengths[::2] = [strength.shuffle([1, *range(1, AREA)]) for strength in strengths[::2]]
    overall = [strength.total() * (4 / AREA) for strength in strengths]
    local = [law.frequencies.load(0, AREA), *strengths, *map(_beside, strengths)]
    for curve in range(parts * parameters):
        total, *weights = (
            law.weights[(wave * (parts * parameters) + curve) * count + n] for n in range(count)
        )
        for measure, weight in zip([*overall, *local], weights, strict=True):
            total = total + measure * weight
        # The slope is a square, so that it is above 0 whatever the weights.
        law.curves.store(curve * AREA, total * total + LEAST_SLOPE if curve % parameters == 1 else total)


def _beside(strength: Value) -> Value:
    """The mean over the 3×3 frequencies around each."""
    places = np.arange(AREA)
    for step in (1, PATCH):
        along = places // step % PATCH
        before, after = places - step * (along > 0), places + step * (along < PATCH - 1)
        strength = strength + strength.shuffle(before.tolist()) + strength.shuffle(after.tolist())
    return strength * (1 / 9)


@unrolled
def _apply(
    group: Any, first: int, spectrum: Any, law: Any, wave: int, at: int, size: int, piloted: bool
) -> Value:
    parts, count, _ = table_shape(piloted)
    curves = [
        [law.curves.load(at + (part * count + n) * AREA) for n in range(count)] for part in range(parts)
    ]
    unscale, shrunk = law.unscale.load(wave + at), spectrum.shrunk.load(wave + at)
    estimates, left = [], shrunk.full(0)
    for k, back in enumerate(_norms(size) / TRANSFORMS["haar"].gains(size)):
        noisy, pilot = (patches.load(first + k * AREA) for patches in group)
        curve = _wiener if piloted else _threshold
        estimate, kept = curve(noisy, pilot, None if k else shrunk, *curves[k > 0])
        estimates.append(estimate * (unscale * back))
        left = left + kept * kept
    for k, coefficients in enumerate(TRANSFORMS["haar"].backward(estimates)):
        group.noisy.store(first + k * AREA, coefficients)
    return (left * spectrum.variance.load(wave + at)).total()


def _threshold(
    noisy: Value, _: Value, shrunk: Value | None, base: Value, slope: Value
) -> tuple[Value, Value]:
    """The estimate, and the factor on the noisy coefficient. That is a ramp from 0 to 1 in its energy."""
    least = 0 if shrunk is None else shrunk.full(1) - shrunk
    kept = (noisy * noisy * slope + base).maximum(least).minimum(1)
    return noisy * kept, kept


def _wiener(
    noisy: Value, pilot: Value, shrunk: Value | None, base: Value, slope: Value, agreement: Value, pull: Value
) -> tuple[Value, Value]:
    """Wiener's filter has 1, 1, 0 and 0. What is removed is replaced by a share of the pilot."""
    variance = (pilot * slope + (noisy - pilot) * agreement) * pilot + base
    removed = (noisy.full(1) if shrunk is None else shrunk) / variance.maximum(1)
    return (pilot * pull - noisy) * removed + noisy, noisy.full(1) - removed
