"""A vector of float32 values as one value inside a kernel, for loops whose layout the compiler cannot find.

These are LLVM's portable vectors. `load` and `splat` make them as wide as the processor's own, and those of `narrow`
eight wide; the rest takes either. Nothing here can be called from Python. `load` and `store` take a flat index into
a contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from spinsmith_kernels.base import cpu
from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.base.jit import inlined

WIDTH = cpu.WIDTH
Floats = NDArray[np.floating[Any]]


class Lanes(Protocol):
    """What a type checker should know of the vector."""

    def __add__(self, other: "Lanes", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes", /) -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int, dtype: Any = types.float32) -> None:
        super().__init__(f"lanes{width}x{dtype}")
        self.width, self.element = width, dtype
        self.vector = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), width)


def _floats(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


def _integers(width: int, bits: int = 32) -> Any:
    return ir.VectorType(ir.IntType(bits), width)


register_model(_LanesType)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, lanes.vector))


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: a if isinstance(a, _LanesType) and a == b else None)
    lower_builtin(function, _LanesType, _LanesType)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values)
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _call(builder: Any, name: str, result: Any, values: Any) -> Any:
    function_type = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)


def _lanewise(builder: Any, name: str, values: Any) -> Any:
    vector = values[0].type
    return _call(builder, f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}", vector, values)


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: _LanesType | None = None) -> Any:
    array = signature.args[0]
    if array.layout != "C" or (lanes and lanes != _LanesType(lanes.width, array.dtype)):
        raise TypeError(f"lanes need a contiguous array of their own type, not {array}")
    address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(address, lanes.vector.as_pointer()) if lanes else address


def loader(width: int) -> Callable[[Floats, int], Lanes]:
    """`load` for vectors of this width."""

    def load(typing_context: Any, array: Any, index: Any) -> Any:
        lanes = _LanesType(width, array.dtype)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(
                _address(context, builder, signature, values, lanes), align=4, typ=lanes.vector
            )

        return lanes(array, types.intp), emit

    return cast(Callable[[Floats, int], Lanes], intrinsic(load))


def splatter(width: int, dtype: Any = types.float32) -> Callable[[float], Lanes]:
    """`splat` for vectors of this width and type."""
    lanes = _LanesType(width, dtype)

    def splat(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = builder.insert_element(lanes.vector(None), values[0], ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, _integers(width)(None))

        return lanes(dtype), emit

    return cast(Callable[[float], Lanes], intrinsic(splat))


def _broadcast(typing_context: Any, like: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(like.vector(None), values[1], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _integers(like.width)(None))

    return like(like, like.element), emit


def _store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, value), align=4)

    return types.void(array, types.intp, value), emit


def _item(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values))

    return array.dtype(array, types.intp), emit


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for_reading, keep, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
        address = _address(context, builder, signature, values, _LanesType(WIDTH))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, keep, data])

    return types.void(array, types.intp), emit


def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda context, builder, signature, values: _lanewise(builder, "fmuladd", values)


def _unary(name: str) -> Callable[[Lanes], Lanes]:
    def unary(typing_context: Any, a: Any) -> Any:
        return a(a), lambda context, builder, signature, values: _lanewise(builder, name, values)

    return cast(Callable[[Lanes], Lanes], intrinsic(unary))


def _add_pair_products(typing_context: Any, a: Any, b: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        short, wide, whole = _integers(2 * a.width, 16), _integers(2 * a.width), _integers(a.width)
        products = builder.mul(*(builder.sext(builder.bitcast(value, short), wide) for value in values[:2]))
        halves = (whole(list(range(first, 2 * a.width, 2))) for first in (0, 1))
        pairs = builder.add(*(builder.shuffle_vector(products, products, half) for half in halves))
        return builder.bitcast(builder.add(builder.bitcast(values[2], whole), pairs), _floats(a.width))

    return a(a, a, a), emit


def _from_integers(typing_context: Any, sums: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.bitcast(values[0], _integers(sums.width)), _floats(sums.width))

    return sums(sums), emit


def _where_greater(typing_context: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return a(a, a, a, a), emit


def _choice(if_greater: int) -> Callable[[Lanes, Lanes], Lanes]:
    def choice(typing_context: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(
                builder.fcmp_ordered(">", *values), values[if_greater], values[1 - if_greater]
            )

        return a(a, a), emit

    return cast(Callable[[Lanes, Lanes], Lanes], intrinsic(choice))


def _reached(typing_context: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *values), ir.IntType(a.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), emit


def _lowest_bit(typing_context: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result, step = values[0], value.width
            while step := step // 2:
                order = _integers(value.width)([lane ^ step for lane in range(value.width)])
                result = combine(builder, result, builder.shuffle_vector(result, result, order))
            return builder.extract_element(result, ir.IntType(32)(0))

        return value.element(value), emit

    return intrinsic(reduce)


def _split_power(typing_context: Any, exponent: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, integers = _lanewise(builder, "rint", values), _integers(WIDTH)
        biased = builder.add(builder.fptosi(whole, integers), integers([127] * WIDTH))
        power = builder.bitcast(builder.shl(biased, integers([23] * WIDTH)), _floats(WIDTH))
        return context.make_tuple(builder, signature.return_type, [power, builder.fsub(values[0], whole)])

    return types.UniTuple(exponent, 2)(exponent), emit


load = loader(WIDTH)
item = cast(Callable[[Floats, int], float], intrinsic(_item))
"""One value at a flat index, without Numba's test for a negative one."""
integer_item = cast(Callable[[NDArray[np.integer[Any]], int], int], item)
store = cast(Callable[[Floats, int, Lanes], None], intrinsic(_store))
prefetch = cast(Callable[[Float32Array, int], None], intrinsic(_prefetch))
"""Ask for a cache line ahead of its use. The index may lie beyond the array."""
splat = splatter(WIDTH)
"""One number on every lane."""
broadcast = cast(Callable[[Lanes, float], Lanes], intrinsic(_broadcast))
"""A number on every lane of a vector like the first argument, for a kernel that serves both precisions. `load`,
`store`, `fma` and the operators also take both."""
fma = cast(Callable[[Lanes, Lanes, Lanes], Lanes], intrinsic(_fma))
"""`a * b + c`."""
sqrt, trunc, absolute = _unary("sqrt"), _unary("trunc"), _unary("fabs")
add_pair_products = cast(Callable[[Lanes, Lanes, Lanes], Lanes], intrinsic(_add_pair_products))
"""Twice the work of `fma` in one step: the bits of each lane are two int16 in `a` and `b`, an int32 in `sums`."""
from_integers = cast(Callable[[Lanes], Lanes], intrinsic(_from_integers))
"""The values of lanes whose bits are int32."""
where_greater = cast(Callable[[Lanes, Lanes, Lanes, Lanes], Lanes], intrinsic(_where_greater))
"""`yes if a > b else no`, lane by lane."""
maximum, minimum = _choice(0), _choice(1)
"""The greater and the lesser of two, lane by lane."""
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
