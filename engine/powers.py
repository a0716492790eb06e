"""Powers and logarithms of vectors, as polynomials: they round alike in every lane, and are quick."""

import math

from engine.simd import Value, add_up

_ROUNDER = 1.5 * 2**23
"""Adding it rounds a float to an integer, which is then the low bits."""


def exp2(x: Value) -> Value:
    """2ˣ for x < 127, to 6 parts in 100,000. It stops at 2⁻⁸⁰, as denormal products are slow."""
    x = x.maximum(-80)
    shifted = x + _ROUNDER
    fraction = x - (shifted - _ROUNDER)
    series = x.full(math.log(2) ** 4 / 24)
    for power in (3, 2, 1, 0):
        series = series * fraction + math.log(2) ** power / math.factorial(power)
    return (series.reinterpret() + (shifted.reinterpret() << 23)).reinterpret()


def log2(x: Value) -> Value:
    """For normal x > 0, to the precision of a float."""
    one = x.full(1).reinterpret()
    field = (x * math.sqrt(2)).reinterpret() & (0xFF << 23)
    mantissa = (x.reinterpret() - field + one).reinterpret()  # from √½ to √2
    exponent = add_up([x.full(2**bit).where((field & (1 << 23 + bit)) > 0, 0) for bit in range(8)]) - 127
    ratio = (mantissa - 1) / (mantissa + 1)
    series = x.full(2 / math.log(2) / 7)
    for power in (5, 3, 1):
        series = series * (ratio * ratio) + 2 / math.log(2) / power
    return series * ratio + exponent


def inverse_root(x: Value) -> Value:
    """1 / √x for normal x > 0, to the precision of a float."""
    guess = exp2(log2(x) * -0.5)
    return guess * (x * guess * guess * -0.5 + 1.5)  # a step of Newton's method
