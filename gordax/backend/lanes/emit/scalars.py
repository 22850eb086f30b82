"""What each elementwise primitive does to registers, by the rules of XLA."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime import symbols
from . import elementary
from .ir import Function, call_external
from .registers import BOOL, Register, type_name

Rule = Callable[..., Any]


def maximum(a: Register, b: Register) -> Register:
    """NaN if either is. A reduction passes its total as `b`, which waits least."""
    return _unless_nan(a, a.greater(b))


def minimum(a: Register, b: Register) -> Register:
    return _unless_nan(a, a.lesser(b))


def _unless_nan(a: Register, result: Register) -> Register:
    return a.differs(a).select(a, result) if a.dtype.kind == "f" else result


def _divided(a: Register, b: Register, remainder: bool = False) -> Register:
    """A processor traps on two integer divisions, for which XLA defines results."""
    if a.dtype.kind == "f":
        return _from_c("fmod")(a, b) if remainder else a / b
    zero = unsafe = b.equals(0)
    if a.dtype.kind == "i":
        unsafe |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    b = unsafe.select(1, b)
    return zero.select(a, a % b) if remainder else zero.select(-1, a / b)


def _shifted(a: Register, b: Register, how: str) -> Register:
    """A shift by all the bits or more empties the word, where LLVM leaves it undefined."""
    bits = 8 * a.dtype.itemsize
    size = a.dtype.itemsize
    unsigned = np.dtype(f"u{size}")
    inside = b.cast("bitcast", unsigned) < bits
    b = inside.select(b, bits - 1)
    if how == "left":
        return inside.select(a << b, 0)
    kind = np.dtype(f"i{size}") if how == "arithmetic" else unsigned
    result = (a.cast("bitcast", kind) >> b.cast("bitcast", kind)).cast(
        "bitcast", a.dtype
    )
    return result if how == "arithmetic" else inside.select(result, 0)


def _sign(a: Register) -> Register:
    return (a > 0).select(1, (a < 0).select(-1, a))


def converted(a: Register, dtype: np.dtype) -> Register:
    old = a.dtype.kind
    new = dtype.kind
    if dtype == BOOL:
        return a.differs(0)
    if old == "b":
        return a.select(a.code.literal(1, dtype), 0)
    if new == "f" and old == "f":
        return a.cast(
            "fpext" if dtype.itemsize > a.dtype.itemsize else "fptrunc", dtype
        )
    if new == "f":
        return a.cast("sitofp" if old == "i" else "uitofp", dtype)
    if old != "f":
        return a.as_integer(dtype)
    # Out of range XLA saturates, and NaN gives zero.
    info = np.iinfo(dtype)
    whole = a.cast("fptosi" if new == "i" else "fptoui", dtype)
    whole = (a >= float(info.max)).select(info.max, whole)
    return a.differs(a).select(0, (a <= float(info.min)).select(info.min, whole))


def _shared(name: str, rule: Rule) -> Rule:
    """A long rule, which is compiled once for each type and then called."""

    def call(*given: Register) -> Register:
        code = given[0].code
        operands = code.alike(*given)
        kind = operands[0].dtype, operands[0].width
        routine = code.module.routine(
            (name, kind), [kind] * len(given), lambda _, *own: rule(*own)
        )
        return code.call(routine, operands, *kind, pure=True)

    return call


def _from_c(name: str) -> Rule:
    """The C library's function, for one lane after another."""

    def rule(*operands: Register) -> Register:
        code = operands[0].code
        dtype = operands[0].dtype
        width = operands[0].width
        own = name + "f" * (type_name(dtype) == "float")

        def lane(code: Function, k: int) -> Register:
            arguments = [operand.lane(k) for operand in operands]
            return call_external(code, own, symbols.in_c(own), arguments, dtype)

        return code.vector([lane(code, k) for k in range(width)])

    return _shared(name, rule)


_exp = _shared("exp", elementary.exp)

RULES: dict[str, Rule] = {
    "copy": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divided,
    "rem": functools.partial(_divided, remainder=True),
    "neg": operator.neg,
    "abs": operator.abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "eq": Register.equals,
    "ne": Register.differs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "select": Register.select,
    "update": Register.select,
    "shift_left": functools.partial(_shifted, how="left"),
    "shift_right_arithmetic": functools.partial(_shifted, how="arithmetic"),
    "shift_right_logical": functools.partial(_shifted, how="logical"),
    "square": lambda a: a * a,
    "sqrt": Register.sqrt,
    "is_finite": lambda a: abs(a) < np.inf,
    "floor": lambda a: a.intrinsic("floor"),
    "ceil": lambda a: a.intrinsic("ceil"),
    "round_away": lambda a: a.intrinsic("round"),
    "round_even": lambda a: a.intrinsic("rint"),
    "exp": _exp,
    "logistic": lambda a: 1 / (1 + _exp(-a)),
    "expm1": _shared("expm1", elementary.expm1),
    "log": _shared("log", elementary.log),
    "log1p": _shared("log1p", elementary.log1p),
}
RULES |= {
    name: _from_c(name)
    for name in """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2
    lgamma log2 nextafter pow sin sinh tan tanh""".split()
}


def applied(name: str, dtype: np.dtype, *operands: Register) -> Register:
    """The operation of that name, whose result has this type."""
    if name == "convert":
        return converted(operands[0], dtype)
    if name == "bitcast":
        return operands[0].cast("bitcast", dtype)
    return RULES[name](*operands)
