"""Sixteen float32 numbers that a kernel treats as one.

numba vectorises only a simple innermost loop. It cannot hold a tile of a matrix product in
registers, or take sixteen eigenproblems through the same steps at once. This file gives kernels
LLVM's generic vector type, which LLVM lowers to whatever the processor has (NEON, SSE, AVX2,
AVX-512). Nothing here names an instruction set.

Inside a kernel, ``+ - * /`` and ``< <= >`` work lane by lane, and a plain number on the right
stands for itself in every lane. `load` and `store` honour ``NUMBA_BOUNDSCHECK``.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

WIDTH = 16

Floats = NDArray[np.float32]
Integers = NDArray[np.int32]

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _Vector(types.Type):
    def __init__(self, name: str, bits: int) -> None:
        super().__init__(name)
        self.bits = bits


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = ir.FloatType() if vector.bits == 32 else ir.IntType(1)
        super().__init__(manager, vector, ir.VectorType(element, WIDTH))


_lanes, _mask = _Vector("nlpca_lanes", 32), _Vector("nlpca_mask", 1)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """`value` itself if it is a vector, else that number in every lane."""
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _define(symbol: Any, result: _Vector, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Teach numba the binary operator `symbol`."""

    @type_callable(symbol)
    def _(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            fits = left == _lanes and (right == _lanes or isinstance(right, types.Number))
            return result if fits else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, args[0], _widen(context, builder, args[1], signature.args[1]))

    for right in (_Vector, types.Number):
        lower_builtin(symbol, _Vector, right)(lower)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    # "contract" allows fused multiply-adds, and none of fastmath's other liberties.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _lanes, _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), _lanes, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">"}.items():
    _define(getattr(operator, _name), _mask, _comparison(_sign))


def _operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an intrinsic whose plain numbers are widened to lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        values = [v if kind == _mask else _widen(context, builder, v, kind) for v, kind in pairs]
        return emit(builder, *values)

    return result(*kinds), generate


def _call(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [value])


def _pointer(context: Any, builder: Any, signature: Any, args: Any, beyond: int) -> Any:
    """A pointer to ``array[index]``, the first two arguments, for reading `beyond` it too."""
    array_kind, index_kind = signature.args[:2]
    array = context.make_array(array_kind)(context, builder, args[0])
    parts = zip(cgutils.unpack_tuple(builder, args[1]), index_kind, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    if context.enable_boundscheck:
        last = [*index[:-1], builder.add(index[-1], index[-1].type(beyond))]
        for lane in (index, last):
            cgutils.get_item_pointer(context, builder, array_kind, array, lane, boundscheck=True)
    return cgutils.get_item_pointer(context, builder, array_kind, array, index)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointer = _pointer(context, builder, signature, args, WIDTH - 1)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _addressable(array: Any, index: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C" and array.ndim == len(index))


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's decorator. Callers leave out the definition's first argument."""
    return intrinsic(definition)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]`` and the 15 numbers after it along the last axis. `index` is a tuple."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, index), generate) if _addressable(array, index) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write where `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _widen(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _addressable(array, index) else None


@_intrinsic
def _broadcast(_: Any, array: Any, index: Any) -> Any:
    """``splat(array[index])`` without the test for a negative index, which bloats a tight loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.load(_pointer(context, builder, signature, args, 0))
        return _widen(context, builder, number, types.float32)

    return _lanes(array, index), generate


@_intrinsic
def splat(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _operation(_lanes, lambda builder, value: value, number)


@_intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Like ``numpy.where``."""
    return _operation(_lanes, lambda builder, *args: builder.select(*args), mask, yes, no)


@_intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """The smaller in each lane, or `right` where either is NaN."""
    return _operation(
        _lanes, lambda ll, a, b: ll.select(ll.fcmp_ordered("<", a, b), a, b), left, right
    )


@_intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The larger in each lane, or `right` where either is NaN."""
    return _operation(
        _lanes, lambda ll, a, b: ll.select(ll.fcmp_ordered(">", a, b), a, b), left, right
    )


@_intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root of each lane."""
    return _operation(_lanes, lambda builder, a: _call(builder, "sqrt", a), value)


@_intrinsic
def absolute(_: Any, value: Any) -> Any:
    """The magnitude of each lane."""
    return _operation(_lanes, lambda builder, a: _call(builder, "fabs", a), value)


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, added in a fixed order."""

    def emit(builder: Any, vector: Any) -> Any:
        for shift in (8, 4, 2, 1):
            partners = _INDICES([lane ^ shift for lane in range(WIDTH)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _operation(types.float32, emit, value)


@_intrinsic
def _interleave(_: Any, left: Any, right: Any) -> Any:
    """The lanes of two vectors in turn, as two vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [n // 2 + n % 2 * WIDTH for n in range(2 * WIDTH)]
        halves = [builder.shuffle_vector(*args, _INDICES(order[n:][:WIDTH])) for n in (0, WIDTH)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_lanes, 2)(left, right), generate


@_intrinsic
def bits(_: Any, mask: Any) -> Any:
    """An integer whose bit ``i`` is lane ``i`` of a comparison."""
    return _operation(
        types.int64, lambda ll, m: ll.zext(ll.bitcast(m, ir.IntType(WIDTH)), ir.IntType(64)), mask
    )


@_intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """The position of the lowest bit that is set in a `bits` result other than 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@register_jitable
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@register_jitable
def empty(size: int) -> Floats:
    """A flat array that starts on a cache line, so that no `load` of a row straddles two."""
    memory = np.empty(size + WIDTH, np.float32)
    start = (WIDTH - np.int64(memory.ctypes.data) // 4 % WIDTH) % WIDTH
    return memory[start : start + size]


@register_jitable
def zeros(size: int) -> Floats:
    """`empty`, filled with zeros."""
    array = empty(size)
    for n in range(size):
        array[n] = 0
    return array


@register_jitable(forceinline=True)
def transpose(source: Floats, spare: Floats, target: Floats, first: int) -> None:
    """Write the transpose of 16 x 16 numbers to the rows of `target` from `first` on.

    Interleaving rows that lie 8 apart, four times over, is a transposition. It overwrites `source`
    and `spare`.
    """
    _shuffle(source, spare, 0)
    _shuffle(spare, source, 0)
    _shuffle(source, spare, 0)
    _shuffle(spare, target, first)


@register_jitable(forceinline=True)
def _shuffle(source: Floats, target: Floats, first: int) -> None:
    for n in range(WIDTH // 2):
        even, odd = _interleave(load(source, (n, 0)), load(source, (n + WIDTH // 2, 0)))
        store(target, (first + 2 * n, 0), even)
        store(target, (first + 2 * n + 1, 0), odd)


@register_jitable(forceinline=True)
def product_tile(left: Floats, i: int, right: Floats, j: int, first: int, depth: int) -> Any:
    """``left[i : i + 4, :depth] @ right[first : first + depth, j : j + 16]``, as four vectors.

    Four running sums fit in the registers of every common processor, and hide the latency of a
    multiply-add.
    """
    row0 = row1 = row2 = row3 = splat(0)
    for k in range(depth):
        across = load(right, (first + k, j))
        row0 += across * _broadcast(left, (i, k))
        row1 += across * _broadcast(left, (i + 1, k))
        row2 += across * _broadcast(left, (i + 2, k))
        row3 += across * _broadcast(left, (i + 3, k))
    return row0, row1, row2, row3
