"""SIMD for the hottest kernels: a numba type that holds eight complex64, or sixteen float32.

LLVM maps it onto whatever vector registers the processor has. Like numba's own indexing, loads and stores are
bounds-checked only under NUMBA_BOUNDSCHECK=1.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import config
from numba.extending import models, overload, register_model

LANES = 8
FLOATS = 2 * LANES
BOUNDS_CHECKED = bool(vars(config)["BOUNDSCHECK"])
_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument
_FUSED = ("contract",)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, vector: Any, order: Sequence[int], second: Any = None) -> Any:
    return builder.shuffle_vector(
        vector, second or vector, ir.Constant(ir.VectorType(ir.IntType(32), FLOATS), list(order))
    )


def _swap(builder: Any, vector: Any, floats: int) -> Any:
    return _shuffle(builder, vector, [index ^ floats for index in range(FLOATS)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = context.make_array(signature.args[0])(context, builder, arguments[0]), arguments[1]
    if BOUNDS_CHECKED:
        last = builder.sub(array.nitems, index.type(32 * FLOATS // signature.args[0].dtype.bitwidth))
        outside = builder.or_(builder.icmp_signed("<", index, index.type(0)), builder.icmp_signed(">", index, last))
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("vector is out of bounds",))
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous array, at a flat index."""
    return _lanes(array, types.intp), lambda c, b, s, a: b.load(_address(c, b, s, a), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One complex number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for part in range(2):
            vector = builder.insert_element(vector, builder.extract_value(arguments[0], part), ir.IntType(32)(part))
        return _shuffle(builder, vector, [0, 1] * LANES)

    return _lanes(types.complex64), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, number = arguments[0], context.make_complex(builder, types.complex64)
        for floats in (8, 4, 2):
            vector = builder.fadd(vector, _swap(builder, vector, floats))
        number.real, number.imag = (builder.extract_element(vector, ir.IntType(32)(part)) for part in range(2))
        return number._getvalue()

    return types.complex64(value), build


@intrinsic
def any_above(_: Any, value: Any, limit: Any) -> Any:
    """Whether any of the floats is."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limits = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], ir.IntType(32)(0))
        above = builder.fcmp_ordered(">", arguments[0], _shuffle(builder, limits, [0] * FLOATS))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(FLOATS)), ir.IntType(FLOATS)(0))

    return types.boolean(value, types.float32), build


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda _, a: (_lanes(a), lambda context, builder, signature, values: build(builder, *values)))


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(
        lambda _, a, b: (_lanes(a, b), lambda context, builder, signature, values: build(builder, *values))
    )


def _signed(builder: Any, vector: Any, real: float, imag: float) -> Any:
    return builder.fmul(vector, ir.Constant(_VECTOR, [real, imag] * LANES), flags=_FUSED)


def _product(builder: Any, a: Any, b: Any, sign: float) -> Any:
    real, imag = (_shuffle(builder, b, [index & ~1 | part for index in range(FLOATS)]) for part in range(2))
    crossed = builder.fmul(_swap(builder, a, 1), _signed(builder, imag, -sign, sign), flags=_FUSED)
    return builder.fadd(builder.fmul(a, real, flags=_FUSED), crossed, flags=_FUSED)


times = _binary(lambda builder, a, b: _product(builder, a, b, 1.0))  # complex
times_conjugate = _binary(lambda builder, a, b: _product(builder, a, b, -1.0))  # a * conj(b)
times_j = _unary(lambda builder, a: _signed(builder, _swap(builder, a, 1), -1.0, 1.0))
evens = _binary(lambda builder, a, b: _shuffle(builder, a, [2 * i - i % 2 for i in range(FLOATS)], b))  # of both
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))  # float by float
swap_4 = _unary(lambda builder, a: _swap(builder, a, 8))  # each lane with the one four away
swap_2 = _unary(lambda builder, a: _swap(builder, a, 4))
swap_parts = _unary(lambda builder, a: _swap(builder, a, 1))  # real and imaginary
swap_1 = _unary(lambda builder, a: _swap(builder, a, 2))


def _overload(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Float by float."""
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
