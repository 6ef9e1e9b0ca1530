"""Eight float32 values as one value inside a kernel, for loops whose layout the compiler cannot find.

These are LLVM's portable vectors: one register with AVX2, two with SSE or NEON. Nothing here can be called
from Python. `load` and `store` take a flat index into a contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.base.jit import inlined

WIDTH = 8
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class Lanes(Protocol):
    """What a type checker should know of the vector."""

    def __add__(self, other: "Lanes", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes", /) -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _FLOATS))


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _LANES if a == b == _LANES else None)
    lower_builtin(function, _LANES, _LANES)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values)
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _call(builder: Any, name: str, result: Any, values: Any) -> Any:
    function_type = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = signature.args[0]
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"lanes need a contiguous float32 array, not {array}")
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


def _load(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_FLOATS)

    return _LANES(array, types.intp), emit


def _store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, _LANES), emit


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for_reading, keep, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
        address = _address(context, builder, signature, values)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, keep, data])

    return types.void(array, types.intp), emit


def _splat(typing_context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_FLOATS(None), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INTEGERS(None))

    return _LANES(types.float32), emit


def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f32", _FLOATS, values)

    return _LANES(_LANES, _LANES, _LANES), emit


def _sqrt(typing_context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.sqrt.v8f32", _FLOATS, values)

    return _LANES(_LANES), emit


def _add_pair_products(typing_context: Any, a: Any, b: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        short, wide = (ir.VectorType(ir.IntType(bits), 2 * WIDTH) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(value, short), wide) for value in values[:2]))
        halves = (_INTEGERS(list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
        pairs = builder.add(*(builder.shuffle_vector(products, products, half) for half in halves))
        return builder.bitcast(builder.add(builder.bitcast(values[2], _INTEGERS), pairs), _FLOATS)

    return _LANES(_LANES, _LANES, _LANES), emit


def _from_integers(typing_context: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.bitcast(values[0], _INTEGERS), _FLOATS)

    return _LANES(_LANES), emit


def _where_greater(typing_context: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), emit


def _reached(typing_context: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *values), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_LANES, _LANES), emit


def _lowest_bit(typing_context: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = values[0]
            for step in 4, 2, 1:
                order = _INTEGERS([lane ^ step for lane in range(WIDTH)])
                result = combine(builder, result, builder.shuffle_vector(result, result, order))
            return builder.extract_element(result, ir.IntType(32)(0))

        return types.float32(_LANES), emit

    return intrinsic(reduce)


def _split_power(typing_context: Any, exponent: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = _call(builder, "llvm.rint.v8f32", _FLOATS, values)
        biased = builder.add(builder.fptosi(whole, _INTEGERS), _INTEGERS([127] * WIDTH))
        power = builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)
        return context.make_tuple(builder, signature.return_type, [power, builder.fsub(values[0], whole)])

    return types.UniTuple(_LANES, 2)(_LANES), emit


load = cast(Callable[[Float32Array, int], Lanes], intrinsic(_load))
store = cast(Callable[[Float32Array, int, Lanes], None], intrinsic(_store))
prefetch = cast(Callable[[Float32Array, int], None], intrinsic(_prefetch))
"""Ask for a cache line ahead of its use. The index may lie beyond the array."""
splat = cast(Callable[[float], Lanes], intrinsic(_splat))
"""One number on every lane."""
fma = cast(Callable[[Lanes, Lanes, Lanes], Lanes], intrinsic(_fma))
"""`a * b + c`."""
sqrt = cast(Callable[[Lanes], Lanes], intrinsic(_sqrt))
add_pair_products = cast(Callable[[Lanes, Lanes, Lanes], Lanes], intrinsic(_add_pair_products))
"""Twice the work of `fma` in one step: the bits of each lane are two int16 in `a` and `b`, an int32 in `sums`."""
from_integers = cast(Callable[[Lanes], Lanes], intrinsic(_from_integers))
"""The values of lanes whose bits are int32."""
where_greater = cast(Callable[[Lanes, Lanes, Lanes, Lanes], Lanes], intrinsic(_where_greater))
"""`yes if a > b else no`, lane by lane."""
reached = cast(Callable[[Lanes, Lanes], int], intrinsic(_reached))
"""A bit for each lane in which `a >= b`."""
lowest_bit = cast(Callable[[int], int], intrinsic(_lowest_bit))
total = cast(Callable[[Lanes], float], _reduction(lambda builder, a, b: builder.fadd(a, b)))
largest = cast(
    Callable[[Lanes], float],
    _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)),
)
_power_and_rest = cast(Callable[[Lanes], tuple[Lanes, Lanes]], intrinsic(_split_power))


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The greater of two, lane by lane."""
    return where_greater(a, b, a, b)


@inlined
def exp(x: Lanes) -> Lanes:
    """e to the power of `x <= 0`, to float32's precision; never below 1e-18, so never subnormal."""
    power, rest = _power_and_rest(maximum(x * splat(1.4426950408889634), splat(-60.0)))
    rest = rest * splat(0.6931471805599453)
    series = splat(1 / 5040)
    for coefficient in 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0:
        series = fma(series, rest, splat(coefficient))
    return power * series


@inlined
def aligned(size: int) -> Float32Array:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + 16, np.float32)
    start = -np.int64(spare.ctypes.data) // 4 % 16
    return spare[start : start + size]
