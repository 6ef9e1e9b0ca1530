"""Moves between the lanes of vectors of eight, which the compiler would make one value at a time.

As in `simd`, nothing here can be called from Python, and no bounds are checked.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spinsmith_kernels.base.arrays import Float32Array
from spinsmith_kernels.base.narrow import WIDTH
from spinsmith_kernels.base.simd import Lanes

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_IN_TURN = [lane + side for lane in range(WIDTH) for side in (0, WIDTH)]
_APART = [*range(0, 2 * WIDTH, 2), *range(1, 2 * WIDTH, 2)]


def _shuffled(builder: Any, pair: Sequence[Any], order: list[int]) -> list[Any]:
    masks = map(ir.VectorType(ir.IntType(32), WIDTH), (order[:WIDTH], order[WIDTH:]))
    return [builder.shuffle_vector(*pair, mask) for mask in masks]


def _shuffler(order: list[int]) -> Callable[[Lanes, Lanes], tuple[Lanes, Lanes]]:
    def shuffle(typing_context: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return context.make_tuple(builder, signature.return_type, _shuffled(builder, values, order))

        return types.UniTuple(a, 2)(a, a), emit

    return cast(Callable[[Lanes, Lanes], tuple[Lanes, Lanes]], intrinsic(shuffle))


def _transpose(typing_context: Any, source: Any, at: Any, step: Any, out: Any, to: Any, pitch: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, start: Any, stride: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            places = (builder.add(start, builder.mul(stride, stride.type(row))) for row in range(WIDTH))
            return [builder.bitcast(builder.gep(data, [place]), _VECTOR.as_pointer()) for place in places]

        held = [builder.load(row, align=4, typ=_VECTOR) for row in rows(source, *values[:3])]
        for _ in range(3):  # Each round moves one bit of a lane's number into that of its row.
            pairs = zip(held[: WIDTH // 2], held[WIDTH // 2 :], strict=True)
            held = [each for pair in pairs for each in _shuffled(builder, pair, _IN_TURN)]
        for vector, row in zip(held, rows(out, *values[3:]), strict=True):
            builder.store(vector, row, align=4)

    return types.void(source, types.intp, types.intp, out, types.intp, types.intp), emit


in_turn = _shuffler(_IN_TURN)
"""From eight real and eight imaginary parts to complex numbers as NumPy keeps them."""
apart = _shuffler(_APART)
"""The inverse of `in_turn`."""
transpose = cast(Callable[[Float32Array, int, int, Float32Array, int, int], None], intrinsic(_transpose))
"""`(source, at, step, out, to, pitch)`: eight vectors that lie `step` apart become the lanes of eight others."""
