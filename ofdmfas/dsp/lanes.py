"""A type for kernels: ``LANES`` complex numbers that the processor handles as one.

Left alone, the compiler does not vectorize an FFT's butterflies. With this type they are written
once, as for one number, and run on any processor's vector units. Every lane rounds alike.

    load(a, i), store(a, i, x)    row i of a contiguous array (..., LANES), counted through it
    batch(table, i)               table[i : i + LANES] as a tuple; spare lanes repeat the last
    gather(a, starts, i)          a.flat[starts + i + j] for such starts, as a tuple over j < LANES
    scatter(a, starts, i, xs)     the reverse
    load_rows(a, i, t, k, c)      rows i + t[k + j] as such a tuple, times c[k + j] unless c is None
    store_rows(a, i, t, k, xs)    the reverse
    prefetch(a, i)                asks the cache for two lines from a.flat[i] on; any i will do
    move(a, i, b, j, n)           a.flat[i : i + n] = b.flat[j : j + n], though they overlap
    x + y, x - y, x * c           for a real or complex number c of the same precision
    times_j(x), filled(a, c)      j x, and the real c in every part, in the precision of an array

A real array has rows of ``PARTS`` numbers, and its lanes also take x * y, x / y, root and positive.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model, type_callable

from ofdmfas.numerics.arrays import Complex

intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic
lower_builtin: Callable[..., Callable[[Any], Any]] = extending.lower_builtin

LANES = 8
PARTS = 2 * LANES
INDEX, STARTS = ir.IntType(32), types.UniTuple(types.intp, LANES)
FUSED = ("contract",)  # products may be fused into sums


def rows(*shape: int, dtype: Any) -> Complex:
    """Zeros (..., LANES) that start on a cache line, so that no row straddles two."""
    size = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return np.asarray(raw[start : start + size].view(dtype).reshape(*shape, LANES))


class Lanes(types.Type):  # type: ignore[misc]
    """Held as one vector in which real and imaginary parts alternate."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Lanes) -> None:
        part = manager.lookup(_part(kind.dtype)).get_value_type()
        super().__init__(manager, kind, ir.VectorType(part, PARTS))


def _part(dtype: Any) -> Any:
    return getattr(dtype, "underlying_float", dtype)


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    return builder.gep(_pointer(context, builder, kind, array, row.type(0), LANES), [row])


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """To the ``count`` complex numbers of an array from number ``index`` on, as a vector."""
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(_part(kind.dtype)), 2 * count)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INDEX, len(picks))(picks))


def _swapped(builder: Any, x: Any) -> Any:
    return _shuffle(builder, x, x, [i ^ 1 for i in range(PARTS)])


def _times(builder: Any, x: Any, factor: Any) -> Any:
    first = builder.insert_element(x.type(None), factor, INDEX(0))
    return builder.fmul(x, _shuffle(builder, first, first, [0] * PARTS), flags=FUSED)


def _product(builder: Any, x: Any, factor: Any) -> Any:
    """By a complex factor. Taking the real parts' difference and the others' sum is one step."""
    re, im = (builder.extract_value(factor, part) for part in range(2))
    crossed = _times(builder, _swapped(builder, x), im)
    straight = _times(builder, x, re)
    less, plus = (join(straight, crossed, flags=FUSED) for join in (builder.fsub, builder.fadd))
    return _shuffle(builder, less, plus, [i + i % 2 * PARTS for i in range(PARTS)])


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _times(builder, context.get_value_type(kind)([1] * PARTS), values[1])

    kind = Lanes(like.dtype)
    return kind(like, _part(like.dtype)), build


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, array, *values), align=4)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, row: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def batch(_: Any, table: Any, first: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array, entries = context.make_array(table)(context, builder, values[0]), []
        last = builder.sub(array.nitems, values[1].type(1))
        for lane in range(LANES):
            at = builder.add(values[1], values[1].type(lane))
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            entries.append(builder.load(builder.gep(array.data, [at])))
        return context.make_tuple(builder, STARTS, entries)

    return STARTS(table, types.intp), build


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Of LANES by LANES complex numbers. It takes far fewer shuffles than moving each."""
    for step in (LANES >> shift for shift in range(1, LANES.bit_length())):
        for i in (i for i in range(LANES) if not i & step):
            first, second = square[i], square[i + step]
            for which in (0, step):
                lanes = [(j & ~step | which) + LANES * bool(j & step) for j in range(LANES)]
                picks = [2 * lane + part for lane in lanes for part in range(2)]
                square[i + which] = _shuffle(builder, first, second, picks)
    return square


def _runs(context: Any, builder: Any, kind: Any, array: Any, starts: Any, offset: Any) -> list[Any]:
    at = (builder.add(start, offset) for start in cgutils.unpack_tuple(builder, starts))
    return [_pointer(context, builder, kind, array, index, LANES) for index in at]


@intrinsic
def gather(_: Any, array: Any, starts: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        runs = [builder.load(run, align=4) for run in _runs(context, builder, array, *values)]
        return context.make_tuple(builder, kind, _transposed(builder, runs))

    kind = types.UniTuple(Lanes(array.dtype), LANES)
    return kind(array, STARTS, types.intp), build


@intrinsic
def scatter(_: Any, array: Any, starts: Any, offset: Any, square: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        runs = _transposed(builder, cgutils.unpack_tuple(builder, values[3]))
        for run, place in zip(runs, _runs(context, builder, array, *values[:3]), strict=True):
            builder.store(run, place, 4)

    return types.void(array, STARTS, types.intp, square), build


def _entries(context: Any, builder: Any, kind: Any, table: Any, first: Any) -> list[Any]:
    data = context.make_array(kind)(context, builder, table).data
    at = (builder.add(first, first.type(j)) for j in range(LANES))
    return [builder.load(builder.gep(data, [index])) for index in at]


def _rows_at(context: Any, builder: Any, kind: Any, table: Any, values: Any) -> list[Any]:
    """Pointers to the rows i + t[k + j], for the arguments a, i, t and k."""
    at = (builder.add(values[1], row) for row in _entries(context, builder, table, *values[2:4]))
    return [_row(context, builder, kind, values[0], i) for i in at]


@intrinsic
def load_rows(_: Any, array: Any, base: Any, table: Any, first: Any, scales: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _rows_at(context, builder, array, table, values)
        square = [builder.load(place, align=4) for place in places]
        if scales != types.none:
            factors = _entries(context, builder, scales, values[4], values[3])
            square = [_product(builder, *pair) for pair in zip(square, factors, strict=True)]
        return context.make_tuple(builder, kind, square)

    kind = types.UniTuple(Lanes(array.dtype), LANES)
    return kind(array, types.intp, table, types.intp, scales), build


@intrinsic
def store_rows(_: Any, array: Any, base: Any, table: Any, first: Any, square: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        places = _rows_at(context, builder, array, table, values)
        for place, x in zip(places, cgutils.unpack_tuple(builder, values[4]), strict=True):
            builder.store(x, place, align=4)

    return types.void(array, types.intp, table, types.intp, square), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        pointer = _pointer(context, builder, array, values[0], values[1], 1)
        pointer = builder.bitcast(pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in (0, 64):  # to be read, into the second-level cache
            builder.call(function, [builder.gep(pointer, [INDEX(line)]), *map(INDEX, (0, 2, 1))])

    return types.void(array, types.intp), build


@intrinsic
def move(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        into = _pointer(context, builder, target, values[0], values[1], 1)
        out_of = _pointer(context, builder, source, values[2], values[3], 1)
        cgutils.raw_memmove(builder, into, out_of, values[4], target.dtype.bitwidth // 8)

    if target.dtype != source.dtype:
        return None
    return types.void(target, types.intp, source, types.intp, types.intp), build


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for ``emit(builder, *values)``, in the form that numba asks for."""
    return lambda _, builder, __, values: emit(builder, *values)


def _unary(emit: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
    """Make an intrinsic from lanes to lanes."""
    return intrinsic(lambda _, x: (x(x), _lowered(emit)))


@_unary
def times_j(builder: Any, x: Any) -> Any:
    return builder.fmul(_swapped(builder, x), x.type([-1, 1] * LANES), flags=FUSED)


@_unary
def root(builder: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{PARTS}{x.type.element.intrinsic_name}"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


@_unary
def positive(builder: Any, x: Any) -> Any:
    """max(x, 0)."""
    return builder.select(builder.fcmp_ordered(">", x, x.type(None)), x, x.type(None))


for _operation, _emit in (
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (operator.truediv, ir.IRBuilder.fdiv),
):
    type_callable(_operation)(lambda _: lambda x, y: x if isinstance(x, Lanes) else None)
    lower_builtin(_operation, Lanes, Lanes)(_lowered(functools.partial(_emit, flags=FUSED)))
lower_builtin(operator.mul, Lanes, types.Float)(_lowered(_times))
lower_builtin(operator.mul, Lanes, types.Complex)(_lowered(_product))
