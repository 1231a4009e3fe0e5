"""A SIMD vector of floats as a numba type, with the few primitives that kernels need.

numba's own vectoriser gives up on a recurrence with many arrays, and never vectorises a logarithm.
Each primitive here takes plain floats too, so one body of code serves both widths.
"""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from compartments.codegen.jit import LANES

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


lanes = _Lanes()


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _lowered(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """The signature and code of an elementwise primitive, which is wide if any operand is."""
    wide = lanes in kinds

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widened(builder, value) if wide else value for value in values))

    operands = (lanes if kind == lanes else types.float64 for kind in kinds)
    return (lanes if wide else types.float64)(*operands), generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, x: _lowered(emit, x))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, x, y: _lowered(emit, x, y))


def _library(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        symbol = f"llvm.{name}.{f'v{LANES}' if kind == _VECTOR else ''}f64"
        signature = ir.FunctionType(kind, [kind] * len(values))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, symbol), values
        )

    return emit


def _filled(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * LANES if isinstance(kind, ir.VectorType) else number)


def _compare(builder: Any, test: str, x: Any) -> Any:
    return builder.fcmp_ordered(test, x, _filled(x.type, 0.0))


def _chooser(test: str) -> Any:
    def emit(builder: Any, x: Any, yes: Any, no: Any) -> Any:
        return builder.select(_compare(builder, test, x), yes, no)

    return intrinsic(lambda context, x, yes, no: _lowered(emit, x, yes, no))


def _bits(builder: Any, x: Any) -> tuple[Any, Callable[[int], Any]]:
    kind = ir.VectorType(ir.IntType(64), LANES) if x.type == _VECTOR else ir.IntType(64)
    return builder.bitcast(x, kind), lambda number: _filled(kind, number)


# Adding the first moves the exponent's step from 1 to sqrt(1/2), whose bits are the second.
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E00000000


def _exponent(builder: Any, x: Any) -> Any:
    bits, integer = _bits(builder, x)
    biased = builder.lshr(builder.add(bits, integer(_ONE - _ROOT_HALF)), integer(52))
    # Placed in the low bits of 2^52, an integer becomes a float without a slow conversion.
    shifted = builder.bitcast(builder.or_(biased, integer(0x4330000000000000)), x.type)
    return builder.fsub(shifted, _filled(x.type, 2.0**52 + 1023))


def _mantissa(builder: Any, x: Any) -> Any:
    bits, integer = _bits(builder, x)
    fraction = builder.and_(builder.add(bits, integer(_ONE - _ROOT_HALF)), integer(2**52 - 1))
    return builder.bitcast(builder.add(fraction, integer(_ROOT_HALF)), x.type)


# x = mantissa(x) * 2^exponent(x), with the mantissa between sqrt(1/2) and sqrt(2).
exponent, mantissa = _unary(_exponent), _unary(_mantissa)
exp, sin, cos, sqrt, fabs = (_unary(_library(f)) for f in ("exp", "sin", "cos", "sqrt", "fabs"))
power = _binary(_library("pow"))
where, where_zero, where_not_negative = _chooser(">"), _chooser("=="), _chooser(">=")


@intrinsic  # type: ignore[untyped-decorator]
def any_positive(context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = _compare(builder, ">", values[0])
        if x != lanes:
            return flags
        packed = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(flags, packed), packed(0))

    return types.boolean(x), generate


@intrinsic  # type: ignore[untyped-decorator]
def splat(context: Any, x: Any) -> Any:
    return lanes(types.float64), lambda context, builder, _, values: _widened(builder, values[0])


@intrinsic  # type: ignore[untyped-decorator]
def first_lanes(context: Any, x: Any, count: Any) -> Any:
    """x in the first `count` lanes, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])
        kept = builder.fcmp_ordered("<", numbers, _widened(builder, values[1]))
        return builder.select(kept, _widened(builder, values[0]), _filled(_VECTOR, 0.0))

    return lanes(lanes if x == lanes else types.float64, types.float64), generate


@intrinsic  # type: ignore[untyped-decorator]
def total(context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = (builder.extract_element(values[0], _INDEX(lane)) for lane in range(LANES))
        return reduce(builder.fadd, parts)

    return types.float64(lanes), generate


def _pointer(builder: Any, values: Any) -> Any:
    return builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(context: Any, memory: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, values), align=8)

    return lanes(memory, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(context: Any, memory: Any, at: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(_widened(builder, values[2]), _pointer(builder, values), align=8)
        return context.get_dummy_value()

    return types.none(memory, types.int64, lanes if x == lanes else types.float64), generate


def _teach(emit: Callable[..., Any], arity: int, *operators: Any) -> None:
    """Lowers an operator straight to one instruction, which compiles faster than an overload."""
    mixes = [kinds for kinds in product((lanes, types.float64), repeat=arity) if lanes in kinds]
    for taught in operators:

        class Typing(ConcreteTemplate):  # type: ignore[misc]
            cases = tuple(lanes(*kinds) for kinds in mixes)

        infer_global(taught)(Typing)
        for kinds in mixes:
            lower_builtin(taught, *kinds)(_lowered(emit, *kinds)[1])


_teach(ir.IRBuilder.fadd, 2, operator.add, operator.iadd)
_teach(ir.IRBuilder.fsub, 2, operator.sub)
_teach(ir.IRBuilder.fmul, 2, operator.mul)
_teach(ir.IRBuilder.fdiv, 2, operator.truediv)
_teach(ir.IRBuilder.fneg, 1, operator.neg)
