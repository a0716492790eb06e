"""Explicit SIMD vectors for Numba. All LLVM IR of the project is here.

A function marked `@unrolled` can be called from a kernel. It runs once, at compile time, as ordinary
Python: arrays arrive as `Buffer`s, run-time numbers as `Value`s, and constants as themselves, also inside
named tuples. Every operation on a `Value` emits one instruction, so lists, loops and recursion leave
straight-line vector code, which LLVM lowers to AVX-512, AVX2, SSE or NEON. Loops that must stay loops are
written in the kernel.

Loads and stores are unchecked unless `NUMBA_BOUNDSCHECK=1` is set.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin
from numpy.typing import DTypeLike, NDArray

LANES = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",") else 8
"""32-bit values in a vector. SSE and NEON hold each in two registers: four lanes would waste too many."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


Array = NDArray[Any]
"""In a kernel, what is a `Buffer` in an unrolled function."""


class Value:
    """A scalar or a vector, of floats or ints. A scalar that meets a vector is spread over its lanes.

    A product that is added to something is fused with the addition, where the CPU can. That is decided here
    and not by LLVM, whose choice depends on the code around, so that a pixel rounds alike in every tile.
    """

    __array_ufunc__ = None  # so that numpy's scalars leave arithmetic to this class

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self._value = builder, value
        self._factors: tuple[ir.Value, ir.Value] | None = None

    def __add__(self, other: Value | float) -> Value:
        mine, theirs = self._paired(other)
        for product, addend in ((other, mine), (self, theirs)):
            if isinstance(product, Value) and product._factors:
                return self._intrinsic("fmuladd", *product._factors, addend)
        return self._arithmetic("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        product = self._arithmetic("mul", other)
        if product._is_float and isinstance(product._value.type, ir.VectorType):
            product._factors = self._paired(other)
        return product

    def __truediv__(self, other: Value | float) -> Value:
        return self._arithmetic("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __and__(self, other: Value | int) -> Value:
        return self._new(self._builder.and_(*self._paired(other)))

    def __or__(self, other: Value | int) -> Value:
        return self._new(self._builder.or_(*self._paired(other)))

    def __lshift__(self, other: int) -> Value:
        return self._new(self._builder.shl(*self._paired(other)))

    def __gt__(self, other: Value | float) -> Value:
        compare = self._builder.fcmp_ordered if self._is_float else self._builder.icmp_signed
        return self._new(compare(">", *self._paired(other)))

    def where(self, condition: Value, otherwise: Value | float) -> Value:
        return self._new(self._builder.select(condition._value, *self._paired(otherwise)))

    def maximum(self, other: Value | float) -> Value:
        return self.where(self > other, other)

    def minimum(self, other: Value | float) -> Value:
        mine, theirs = map(self._new, self._paired(other))
        return mine.where(theirs > mine, theirs)

    def root(self) -> Value:
        return self._intrinsic("sqrt", self._value)

    def full(self, number: float) -> Value:
        """`number` in every lane of a value like this one."""
        return self._new(self._paired(number)[1])

    def reinterpret(self) -> Value:
        """The same bits: floats as ints, or ints as floats."""
        kind = ir.VectorType(_INT if self._is_float else _FLOAT, self._value.type.count)
        return self._new(self._builder.bitcast(self._value, kind))

    def to_float(self) -> Value:
        return self._new(self._builder.sitofp(self._value, ir.VectorType(_FLOAT, self._value.type.count)))

    def squared_distance(self, other: Value) -> Value:
        """Lane by lane. An int holds two of 16 bits, whose differences and sum wrap around."""
        if self._is_float:
            difference = self - other
            return difference * difference
        builder, count = self._builder, 2 * self._value.type.count
        halves = (
            builder.bitcast(value, ir.VectorType(ir.IntType(16), count)) for value in self._paired(other)
        )
        difference = self._new(builder.sext(builder.sub(*halves), ir.VectorType(_INT, count)))
        squares = difference * difference
        # LLVM knows this form as one instruction, where the CPU has it.
        return squares.shuffle(range(0, count, 2)) + squares.shuffle(range(1, count, 2))

    def shuffle(self, lanes: Sequence[int], other: Value | None = None) -> Value:
        """The given lanes of this vector followed by `other`."""
        mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
        return self._new(self._builder.shuffle_vector(self._value, (other or self)._value, mask))

    def total(self) -> Value:
        """The sum of the lanes, as a scalar."""
        if half := self._value.type.count // 2:
            return (self.shuffle(range(half)) + self.shuffle(range(half, 2 * half))).total()
        return self._new(self._builder.extract_element(self._value, _INT(0)))

    @property
    def _is_float(self) -> bool:
        return getattr(self._value.type, "element", self._value.type) == _FLOAT

    def _new(self, value: ir.Value) -> Value:
        return Value(self._builder, value)

    def _intrinsic(self, name: str, *vectors: ir.Value) -> Value:
        kind, module = vectors[0].type, self._builder.module
        shape = ir.FunctionType(kind, [kind] * len(vectors))
        function = cgutils.get_or_insert_function(module, shape, f"llvm.{name}.v{kind.count}f32")
        return self._new(self._builder.call(function, vectors))

    def _arithmetic(self, name: str, other: Value | float) -> Value:
        instruction = getattr(self._builder, "f" + name if self._is_float else name)
        return self._new(instruction(*self._paired(other)))

    def _paired(self, other: Value | float) -> tuple[ir.Value, ir.Value]:
        kind = self._value.type
        if not isinstance(other, Value):
            number = float(np.float32(other)) if self._is_float else int(other)
            return self._value, ir.Constant(kind, [number] * kind.count if hasattr(kind, "count") else number)
        return self._spread(other._value.type), other._spread(kind)

    def _spread(self, kind: ir.Type) -> ir.Value:
        if isinstance(self._value.type, ir.VectorType) or not isinstance(kind, ir.VectorType):
            return self._value
        first = self._builder.insert_element(ir.Constant(kind, None), self._value, _INT(0))
        return self._new(first).shuffle([0] * kind.count)._value


class Buffer:
    """A C-contiguous array, addressed as if flat."""

    def __init__(self, context: Any, builder: ir.IRBuilder, kind: types.Array, value: ir.Value) -> None:
        if kind.layout != "C":
            raise TypeError("vectors can only be read from C-contiguous arrays")
        self._context, self._builder = context, builder
        self._array = context.make_array(kind)(context, builder, value)
        self._element = context.get_data_type(kind.dtype)

    def __getitem__(self, at: Value | int) -> Value:
        return Value(self._builder, self._builder.load(self._address(at, 1)))

    def load(self, at: Value | int, lanes: int = LANES) -> Value:
        kind = ir.VectorType(self._element, lanes)
        pointer = self._builder.bitcast(self._address(at, lanes), kind.as_pointer())
        return Value(self._builder, self._builder.load(pointer, align=4))

    def store(self, at: Value | int, vector: Value) -> None:
        kind = vector._value.type
        pointer = self._builder.bitcast(self._address(at, kind.count), kind.as_pointer())
        self._builder.store(vector._value, pointer, align=4)

    def prefetch(self, at: Value | int) -> None:
        """Start to fetch a cache line. It is only a hint, so `at` may lie outside the array."""
        pointer = self._builder.gep(self._array.data, [_index(at)])
        pointer = self._builder.bitcast(pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(self._builder.module, kind, "llvm.prefetch.p0")
        self._builder.call(hint, [pointer, _INT(0), _INT(2), _INT(1)])  # data, to be read, into level 2

    def _address(self, at: Value | int, lanes: int) -> ir.Value:
        index = _index(at)
        if self._context.enable_boundscheck:
            for end in (index, self._builder.add(index, index.type(lanes - 1))):
                cgutils.do_boundscheck(self._context, self._builder, end, self._array.nitems)
        return self._builder.gep(self._array.data, [index])


def _index(at: Value | int) -> ir.Value:
    return at._value if isinstance(at, Value) else cgutils.intp_t(at)


def unrolled(function: Callable[..., Value | None]) -> Callable[..., Any]:
    """Let kernels call `function`, which returns nothing or a float scalar. See the module's docstring."""
    result = types.void if function.__annotations__["return"] is None else types.float32

    class Typing(AbstractTemplate):
        key = function
        prefer_literal = True

        def generic(self, kinds: Sequence[types.Type], _: object) -> Any:
            return signature(result, *kinds)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def emit(context: Any, builder: ir.IRBuilder, call: Any, values: Sequence[ir.Value]) -> ir.Value:
        def symbol(kind: types.Type, value: ir.Value) -> Any:
            if isinstance(kind, types.Literal):
                return kind.literal_value
            if isinstance(kind, types.Array):
                return Buffer(context, builder, kind, value)
            if isinstance(kind, types.BaseNamedTuple):
                return kind.instance_class(*map(symbol, kind, cgutils.unpack_tuple(builder, value)))
            wanted = types.float32 if isinstance(kind, types.Float) else types.intp
            return Value(builder, context.cast(builder, value, kind, wanted))

        # Else vectors that spill to the stack straddle cache lines. llvmlite writes it only beside another.
        builder.function.attributes.alignstack = 64
        builder.function.attributes.add("nounwind")
        returned = function(*map(symbol, call.args, values))
        return context.get_dummy_value() if returned is None else returned._value

    return function


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Transpose eight vectors of eight lanes, with the three kinds of shuffle that AVX does in one step."""
    turned = list(rows)
    for apart, low, high in (
        (2, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    ):
        for i in (i for i in range(8) if not i & apart):
            a, b = turned[i], turned[i + apart]
            turned[i], turned[i + apart] = a.shuffle(low, b), a.shuffle(high, b)
    return turned


def add_up(terms: Sequence[Value]) -> Value:
    """The sum, as a balanced tree, so that the additions overlap."""
    half = len(terms) // 2
    return add_up(terms[:half]) + add_up(terms[half:]) if half else terms[0]


def in_step(function: Callable[[Value], Value], vectors: Sequence[Value]) -> list[Value]:
    """Map a lanewise function over 2ⁿ vectors as if they were one, so that its long chains overlap."""
    wide, lanes = list(vectors), LANES
    while len(wide) > 1:
        lanes *= 2
        wide = [a.shuffle(range(lanes), b) for a, b in zip(wide[::2], wide[1::2], strict=True)]
    result = function(wide[0])
    return [result.shuffle(range(first, first + LANES)) for first in range(0, lanes, LANES)]


def whole_vectors(length: int) -> int:
    """The length, rounded up to a multiple of `LANES`."""
    return -(-length // LANES) * LANES


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros that start on a cache line: a vector that straddles two costs twice as much to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
