"""The rules of elementwise primitives."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax.lax import RoundingMethod
from numpy.typing import DTypeLike

from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.views import View
from .values import Rule

Factor = TypeVar("Factor")

_WITH_AN_OPCODE = """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil cos cosh
div eq erf erfc exp exp2 expm1 floor ge gt is_finite le lgamma log log1p log2 logistic lt max
min mul ne neg nextafter not or rem shift_left shift_right_arithmetic shift_right_logical
sign sin sinh sqrt square sub tan tanh xor""".split()
_ON_BOOLEANS = {Opcode.MAX: Opcode.OR, Opcode.MIN: Opcode.AND}
_HIGHEST_POWER = 4
"""Up to here, a power that is half of an integer is as exact by products and a root."""


def for_type(opcode: Opcode, dtype: np.dtype) -> Opcode:
    return _ON_BOOLEANS.get(opcode, opcode) if dtype.kind == "b" else opcode


def apply(opcode: Opcode, graph: Builder, *operands: View, **_: object) -> View:
    return graph.map(for_type(opcode, operands[0].dtype), *operands)


def integer_power(
    x: Factor, y: int, times: Callable[[Factor, Factor], Factor]
) -> Factor:
    """`x` to a positive power, by squaring."""
    if y == 1:
        return x
    even_power = integer_power(times(x, x), y // 2, times)
    return times(x, even_power) if y % 2 else even_power


def _integer_pow(graph: Builder, x: View, *, y: int) -> View:
    if y == 0:
        return graph.full(x.shape, 1, x.dtype)
    power = integer_power(x, abs(y), graph.mul)
    return power if y > 0 else graph.div(1, power)


def _pow(graph: Builder, x: View, exponent: View) -> View:
    y = np.nan if exponent.literal is None else float(exponent.literal)
    if not (abs(y) <= _HIGHEST_POWER and (2 * y).is_integer()):
        return graph.map(Opcode.POW, x, graph.cast(exponent, x.dtype))
    x = x.broadcast(np.broadcast_shapes(x.shape, exponent.shape))
    if y.is_integer():
        return _integer_pow(graph, x, y=int(y))
    root = graph.map(Opcode.SQRT, x)
    power = graph.mul(root, _integer_pow(graph, x, y=int(abs(y))))
    return power if y > 0 else graph.div(1, power)


def _multiply_add(graph: Builder, x: View, y: View, z: View, **_: object) -> View:
    return graph.add(graph.mul(x, y), z)


def _polynomial(graph: Builder, x: View, *coefficients: View, **_: object) -> View:
    """Horner's rule. The coefficients start with the constant term."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(graph, total, x, coefficient)
    return total.broadcast(np.broadcast_shapes(x.shape, total.shape))


def _rsqrt(graph: Builder, x: View, **_: object) -> View:
    return graph.div(1, graph.map(Opcode.SQRT, x))


def _clamp(graph: Builder, low: View, x: View, high: View) -> View:
    return graph.map(Opcode.MIN, graph.map(Opcode.MAX, x, low), high)


def _round(graph: Builder, x: View, *, rounding_method: RoundingMethod) -> View:
    is_away = rounding_method == RoundingMethod.AWAY_FROM_ZERO
    return graph.map(Opcode.ROUND_AWAY if is_away else Opcode.ROUND_EVEN, x)


def _one_minus_square(graph: Builder, x: View) -> View:
    return graph.mul(graph.add(1, x), graph.sub(1, x))


def _select_n(graph: Builder, index: View, *cases: View) -> View:
    if index.dtype.kind == "b":
        return graph.select(index, cases[-1], cases[0])
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = graph.select(graph.map(Opcode.GE, index, k), case, result)
    return result


def _convert(graph: Builder, x: View, *, new_dtype: DTypeLike, **_: object) -> View:
    return graph.cast(x, new_dtype)


def _bitcast(graph: Builder, x: View, *, new_dtype: DTypeLike) -> View:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast that changes the width")
    return graph.map(Opcode.BITCAST, x, dtype=new_dtype)


RULES: dict[str, Rule] = {
    **{name: functools.partial(apply, Opcode(name)) for name in _WITH_AN_OPCODE},
    "add_any": functools.partial(apply, Opcode.ADD),
    "integer_pow": _integer_pow,
    "pow": _pow,
    "fmuladd": _multiply_add,
    "polynomial": _polynomial,
    "rsqrt": _rsqrt,
    "clamp": _clamp,
    "round": _round,
    "one_minus_square": _one_minus_square,
    "select_n": _select_n,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
}
