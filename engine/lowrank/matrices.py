"""Small dense matrices, one in each lane: products, and solving by an LDLᵀ factorisation.

No lane sees another, and no BLAS is called, so a matrix gives the same bits in any company. A matrix is an
array of (row, column, lane). Its sides are multiples of `BLOCK`, and the work goes by blocks of that side.
"""

from itertools import product

from engine.jit import inlined
from engine.simd import LANES, Array, Buffer, Value, aligned_zeros, unrolled

BLOCK = 4
COLUMNS = 73
"""Room for 64 and a row of a patch. It is odd, so that a column does not lie in one set of the cache."""

_SIDE = range(BLOCK)
ROW = COLUMNS * LANES
"""Floats from one row to the next. The next column is `LANES` away."""

_MARGIN = 2e-5
"""Of each diagonal element, which is added to it. Rounding could otherwise make a pivot negative."""


def matrix(rows: int) -> Array:
    return aligned_zeros((rows, COLUMNS, LANES))


def _place(row: int, column: int) -> int:
    return row * ROW + column * LANES


_at = inlined(_place)


@inlined
def add_scatter(square: Array, rows: Array, height: int, width: int) -> None:
    """Add rowsᵀ · rows to the lower triangle of `square`."""
    for i in range(0, width, BLOCK):
        for j in range(0, i + 1, BLOCK):
            for k in range(0, height, BLOCK):
                _add_product(square, _at(i, j), rows, _at(k, i), rows, _at(k, j), True)


@inlined
def add_product(result: Array, rows: Array, square: Array, height: int, width: int) -> None:
    """Add rows · square to `result`."""
    for i in range(0, height, BLOCK):
        for j in range(0, width, BLOCK):
            for k in range(0, width, BLOCK):
                _add_product(result, _at(i, j), rows, _at(i, k), square, _at(k, j), False)


@inlined
def divide(rows: Array, square: Array, factor: Array, height: int, width: int) -> None:
    """Replace `rows` by rows · square⁻¹, for a positive definite square, given by its lower triangle.

    The square is spoilt. `factor` gets −Lᵀ above its diagonal, −L below it, and D⁻¹ on it.
    """
    for i in range(0, width, BLOCK):
        _add_margin(square, _at(i, i))
        for j in range(0, i, BLOCK):
            _eliminate(square, factor, i, j)
            _scale(square, factor, _at(i, j), _at(j, i), _at(j, j))
        for k in range(0, i, BLOCK):
            _add_product(square, _at(i, i), square, _at(i, k), factor, _at(k, i), False)
        _factorise(square, factor, _at(i, i))
    for i in range(0, height, BLOCK):
        for j in range(0, width, BLOCK):
            _eliminate(rows, factor, i, j)
        for j in range(width - BLOCK, -1, -BLOCK):
            _over_pivots(rows, _at(i, j), factor, _at(j, j))
            for k in range(j + BLOCK, width, BLOCK):
                _add_product(rows, _at(i, j), rows, _at(i, k), factor, _at(k, j), False)
            _substitute(rows, _at(i, j), factor, _at(j, j), True)


@inlined
def _eliminate(rows: Array, factor: Array, i: int, j: int) -> None:
    for k in range(0, j, BLOCK):
        _add_product(rows, _at(i, j), rows, _at(i, k), factor, _at(k, j), False)
    _substitute(rows, _at(i, j), factor, _at(j, j), False)


@unrolled
def _add_product(c: Buffer, c_at: int, a: Buffer, a_at: int, b: Buffer, b_at: int, transposed: bool) -> None:
    """c += a · b, or aᵀ · b."""
    # With 16 registers, half a block at a time is all that fits.
    for part in [_SIDE] if LANES == 16 else [_SIDE[:2], _SIDE[2:]]:
        sums = {(i, j): c.load(c_at + _place(i, j)) for i, j in product(part, _SIDE)}
        for k in _SIDE:
            right = [b.load(b_at + _place(k, j)) for j in _SIDE]
            for i in part:
                left = a.load(a_at + (_place(k, i) if transposed else _place(i, k)))
                for j in _SIDE:
                    sums[i, j] += left * right[j]
        for place, total in sums.items():
            c.store(c_at + _place(*place), total)


@unrolled
def _substitute(rows: Buffer, start: int, factor: Buffer, diagonal: int, backwards: bool) -> None:
    order = _SIDE[::-1] if backwards else _SIDE
    for i in _SIDE:
        done: dict[int, Value] = {}
        for j in order:
            value = rows.load(start + _place(i, j))
            for k, known in done.items():
                value += known * factor.load(diagonal + _place(k, j))
            done[j] = value
            rows.store(start + _place(i, j), value)


@unrolled
def _over_pivots(rows: Buffer, start: int, factor: Buffer, diagonal: int) -> None:
    for i, j in product(_SIDE, _SIDE):
        rows.store(
            start + _place(i, j), rows.load(start + _place(i, j)) * factor.load(diagonal + _place(j, j))
        )


@unrolled
def _scale(square: Buffer, factor: Buffer, below: int, above: int, diagonal: int) -> None:
    for i, j in product(_SIDE, _SIDE):
        value = square.load(below + _place(i, j)) * (factor.load(diagonal + _place(j, j)) * -1)
        factor.store(below + _place(i, j), value)
        factor.store(above + _place(j, i), value)


@unrolled
def _add_margin(square: Buffer, diagonal: int) -> None:
    for i in _SIDE:
        square.store(diagonal + _place(i, i), square.load(diagonal + _place(i, i)) * (1 + _MARGIN))


@unrolled
def _factorise(square: Buffer, factor: Buffer, diagonal: int) -> None:
    block = {(i, j): square.load(diagonal + _place(i, j)) for i, j in product(_SIDE, _SIDE) if j <= i}
    for j in _SIDE:
        inverse = block[j, j].full(1) / block[j, j]
        factor.store(diagonal + _place(j, j), inverse)
        for i in _SIDE[j + 1 :]:
            value = block[i, j] * (inverse * -1)
            factor.store(diagonal + _place(i, j), value)
            factor.store(diagonal + _place(j, i), value)
            for k in _SIDE[i:]:
                block[k, i] += block[k, j] * value
