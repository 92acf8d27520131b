"""SIMD for the hottest kernels: a numba type that holds eight complex64, or sixteen float32.

LLVM maps it onto whatever vector registers the processor has. Like numba's own indexing, loads and stores are
bounds-checked only under NUMBA_BOUNDSCHECK=1.
"""

import math
import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.extending import models, overload, register_model

LANES = 8
FLOATS = 2 * LANES
BOUNDS_CHECKED = bool(vars(config)["BOUNDSCHECK"])
_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FUSED = ("contract",)


def aligned(*shape: int) -> np.ndarray:
    """An empty array none of whose vectors straddles two cache lines."""
    room = np.empty(math.prod(shape) + LANES, np.complex64)
    return room[-room.ctypes.data // room.itemsize % LANES :][: math.prod(shape)].reshape(shape)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, vector: Any, order: Sequence[int], second: Any = None) -> Any:
    return builder.shuffle_vector(
        vector, second or vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    )


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f32"), [vector])


def _fenced(builder: Any, vector: Any) -> Any:
    """LLVM would merge x86's quick shuffles into fewer, slow ones."""
    return _call(builder, "arithmetic.fence", vector) if _IS_X86 else vector


def _swap(builder: Any, vector: Any, floats: int) -> Any:
    return _shuffle(builder, vector, [index ^ floats for index in range(FLOATS)])


def _every(builder: Any, number: Any) -> Any:
    return _shuffle(
        builder, builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0)), [0] * FLOATS
    )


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
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Have memory fetch a vector meanwhile, as far as the second cache. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, word = context.make_array(signature.args[0])(context, builder, arguments[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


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
def every(_: Any, value: Any) -> Any:
    """One real number in every float."""
    return _lanes(types.float32), lambda context, builder, signature, values: _every(builder, *values)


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
        above = builder.fcmp_ordered(">", arguments[0], _every(builder, arguments[1]))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(FLOATS)), ir.IntType(FLOATS)(0))

    return types.boolean(value, types.float32), build


@intrinsic
def bits_above(_: Any, value: Any, limit: Any) -> Any:
    """Which of the floats are, with the first as the lowest bit."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">", arguments[0], _every(builder, arguments[1]))
        return builder.zext(builder.bitcast(above, ir.IntType(FLOATS)), ir.IntType(64))

    return types.int64(value, types.float32), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest that is set."""
    return types.int64(types.int64), lambda c, builder, s, arguments: builder.cttz(arguments[0], ir.IntType(1)(1))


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


times = _binary(lambda builder, a, b: _product(builder, a, b, 1.0))  # complex; quickest if b comes straight from memory
times_conjugate = _binary(lambda builder, a, b: _product(builder, a, b, -1.0))  # a * conj(b)
evens = _binary(lambda builder, a, b: _shuffle(builder, a, [2 * i - i % 2 for i in range(FLOATS)], b))  # of both
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))  # float by float
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
root = _unary(lambda builder, a: _call(builder, "sqrt", a))
swap_4 = _unary(lambda builder, a: _swap(builder, a, 8))  # each lane with the one four away
swap_2 = _unary(lambda builder, a: _swap(builder, a, 4))
swap_parts = _unary(lambda builder, a: _swap(builder, a, 1))  # real and imaginary
swap_1 = _unary(lambda builder, a: _swap(builder, a, 2))


# A planar vector has all its real parts first, so that products need no shuffles. Its lanes come in this order, which
# x86 reaches without crossing a register's halves.
PLANAR_LANES = (0, 1, 4, 5, 2, 3, 6, 7)
PLANAR_FLOATS = tuple(2 * lane + part for part in range(2) for lane in PLANAR_LANES)


def _halves(builder: Any, vector: Any) -> list[Any]:
    return [_shuffle(builder, vector, range(first, first + LANES)) for first in (0, LANES)]


def _planar_product(builder: Any, a: Any, b: Any, conjugate: bool) -> Any:
    (rr, ri), (ir_, ii) = ([builder.fmul(x, y, flags=_FUSED) for y in _halves(builder, b)] for x in _halves(builder, a))
    plus, minus = (builder.fsub, builder.fadd) if conjugate else (builder.fadd, builder.fsub)
    return _shuffle(builder, minus(rr, ii, flags=_FUSED), range(FLOATS), plus(ir_, ri, flags=_FUSED))


def _planar_j(builder: Any, vector: Any) -> Any:
    real, imag = _halves(builder, vector)
    return _shuffle(builder, builder.fneg(imag), range(FLOATS), real)


to_planar = _unary(lambda builder, a: _shuffle(builder, a, PLANAR_FLOATS))
from_planar = _unary(
    lambda builder, a: _fenced(builder, _shuffle(builder, a, [PLANAR_FLOATS.index(i) for i in range(FLOATS)]))
)
planar_times = _binary(lambda builder, a, b: _planar_product(builder, a, b, conjugate=False))
planar_times_conjugate = _binary(lambda builder, a, b: _planar_product(builder, a, b, conjugate=True))
planar_times_j = _unary(_planar_j)


def _reordering(order: Sequence[int]) -> Any:
    """Of the floats of two vectors."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = [
            _fenced(builder, _shuffle(builder, values[0], part, values[1])) for part in (order[:FLOATS], order[FLOATS:])
        ]
        return context.make_tuple(builder, signature.return_type, both)

    return intrinsic(lambda _, a, b: (types.UniTuple(_lanes, 2)(a, b), build))


def _planar_pair(first: Sequence[int], step: int) -> list[int]:
    """The first result has these places of both vectors, counted through, and the second those `step` further."""
    reals = [at // LANES * FLOATS + at % LANES for at in first]
    return [at + part + more for more in (0, step) for part in (0, LANES) for at in reals]


# Each brings other places of a planar pair face to face, with one x86 instruction for each register.
trade_2 = _reordering(_planar_pair((0, 1, 8, 9, 4, 5, 12, 13), 2))
trade_4 = _reordering(_planar_pair((0, 1, 2, 3, 8, 9, 10, 11), 4))
deal = _reordering(_DEALT := _planar_pair((0, 2, 8, 10, 4, 6, 12, 14), 1))
undeal = _reordering([_DEALT.index(i) for i in range(2 * FLOATS)])
# The real parts of two vectors, and the imaginary ones. Each half is in the order of PLANAR_LANES, until `in_order`.
parts_of = _reordering(
    [FLOATS * half + 2 * lane + part for part in range(2) for half in range(2) for lane in PLANAR_LANES]
)
in_order = _unary(
    lambda builder, a: _shuffle(builder, a, [LANES * half + at for half in range(2) for at in PLANAR_LANES])
)
alternate_pairs = _reordering([at // 8 * 4 + at // 4 % 2 * FLOATS + at % 4 for at in range(2 * FLOATS)])  # of lanes
swap_middle = _unary(
    lambda builder, a: _fenced(builder, _shuffle(builder, a, [4 * q + i for q in (0, 2, 1, 3) for i in range(4)]))
)


def _overload(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Float by float."""
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
