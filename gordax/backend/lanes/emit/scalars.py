"""What each `Opcode` does to registers, by the rules of XLA."""

import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..graph.opcodes import Opcode
from ..runtime import symbols
from . import elementary
from .llvm import Vector
from .registers import BOOL, Register

Rule: TypeAlias = Callable[..., Register]


def maximum(a: Register, b: Register) -> Register:
    """NaN if either is. A reduction passes its total as `b`, which waits least."""
    return _unless_nan(a, a.greater(b))


def minimum(a: Register, b: Register) -> Register:
    return _unless_nan(a, a.lesser(b))


def _unless_nan(a: Register, result: Register) -> Register:
    return a.differs(a).select(a, result) if a.dtype.kind == "f" else result


def _divide(a: Register, b: Register) -> Register:
    if a.dtype.kind == "f":
        return a / b
    is_zero, divisor = _safe_divisor(a, b)
    return is_zero.select(-1, a / divisor)


def _remainder(a: Register, b: Register) -> Register:
    if a.dtype.kind == "f":
        return _from_c("fmod")(a, b)
    is_zero, divisor = _safe_divisor(a, b)
    return is_zero.select(a, a % divisor)


def _safe_divisor(a: Register, b: Register) -> tuple[Register, Register]:
    """Where `b` is zero; and `b` with 1 wherever a processor would trap on `a / b`."""
    is_zero = b.equals(0)
    traps = is_zero
    if a.dtype.kind == "i":
        traps |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return is_zero, traps.select(1, b)


def _shift_left(a: Register, b: Register) -> Register:
    is_defined, count = _shift_count(b)
    return is_defined.select(a << count, 0)


def _shift_right_arithmetic(a: Register, b: Register) -> Register:
    _, count = _shift_count(b)
    return (_as_kind("i", a) >> _as_kind("i", count)).cast("bitcast", a.dtype)


def _shift_right_logical(a: Register, b: Register) -> Register:
    is_defined, count = _shift_count(b)
    shifted = (_as_kind("u", a) >> _as_kind("u", count)).cast("bitcast", a.dtype)
    return is_defined.select(shifted, 0)


def _shift_count(b: Register) -> tuple[Register, Register]:
    """Where LLVM defines a shift by `b`; and `b`, clamped to that range.

    In XLA, a shift by all the bits or more empties the word.
    """
    bits = 8 * b.dtype.itemsize
    is_defined = _as_kind("u", b) < bits
    return is_defined, is_defined.select(b, bits - 1)


def _as_kind(kind: str, a: Register) -> Register:
    return a.cast("bitcast", np.dtype(f"{kind}{a.dtype.itemsize}"))


def _sign(a: Register) -> Register:
    return (a > 0).select(1, (a < 0).select(-1, a))


def _converted(a: Register, dtype: np.dtype) -> Register:
    old = a.dtype.kind
    new = dtype.kind
    if dtype == BOOL:
        return a.differs(0)
    if old == "b":
        return a.select(a.code.literal(1, dtype), 0)
    if new == "f" and old == "f":
        is_wider = dtype.itemsize > a.dtype.itemsize
        return a.cast("fpext" if is_wider else "fptrunc", dtype)
    if new == "f":
        return a.cast("sitofp" if old == "i" else "uitofp", dtype)
    if old != "f":
        return a.as_integer(dtype)
    # Out of range XLA saturates, and NaN gives zero.
    info = np.iinfo(dtype)
    whole = a.cast("fptosi" if new == "i" else "fptoui", dtype)
    whole = (a >= float(info.max)).select(info.max, whole)
    return a.differs(a).select(0, (a <= float(info.min)).select(info.min, whole))


def _outlined(name: str, rule: Rule) -> Rule:
    """A long rule, which is compiled once for each type and then called."""

    def call(*operands: Register) -> Register:
        code = operands[0].code
        arguments = code.promoted(*operands)
        vector = Vector(arguments[0].dtype, arguments[0].width)
        routine = code.module.subroutine(
            name, vector, [vector] * len(arguments), lambda _, *values: rule(*values)
        )
        return code.call_for(vector.dtype, routine, arguments, vector.width, pure=True)

    return call


def _from_c(name: str) -> Rule:
    """The C library's function, for one lane after another."""

    def rule(*operands: Register) -> Register:
        code = operands[0].code
        dtype = operands[0].dtype
        symbol = f"{name}f" if dtype == np.float32 else name
        results = []
        for lane in range(operands[0].width):
            arguments = [operand.lane(lane) for operand in operands]
            function = code.external(symbol, symbols.in_c(symbol), arguments, dtype)
            results.append(code.call_for(dtype, function, arguments))
        return code.vector(results)

    return _outlined(name, rule)


_exp = _outlined("exp", elementary.exp)
_IN_C = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 lgamma log2
nextafter pow sin sinh tan tanh""".split()

RULES: dict[Opcode, Rule] = {
    Opcode.COPY: lambda a: a,
    Opcode.SELECT: Register.select,
    Opcode.ADD: operator.add,
    Opcode.SUB: operator.sub,
    Opcode.MUL: operator.mul,
    Opcode.DIV: _divide,
    Opcode.REM: _remainder,
    Opcode.NEG: lambda a: -a,
    Opcode.ABS: lambda a: abs(a),
    Opcode.SIGN: _sign,
    Opcode.MAX: maximum,
    Opcode.MIN: minimum,
    Opcode.SQUARE: lambda a: a * a,
    Opcode.AND: operator.and_,
    Opcode.OR: operator.or_,
    Opcode.XOR: operator.xor,
    Opcode.NOT: lambda a: ~a,
    Opcode.SHIFT_LEFT: _shift_left,
    Opcode.SHIFT_RIGHT_ARITHMETIC: _shift_right_arithmetic,
    Opcode.SHIFT_RIGHT_LOGICAL: _shift_right_logical,
    Opcode.EQ: Register.equals,
    Opcode.NE: Register.differs,
    Opcode.LT: operator.lt,
    Opcode.LE: operator.le,
    Opcode.GT: operator.gt,
    Opcode.GE: operator.ge,
    Opcode.IS_FINITE: lambda a: abs(a) < np.inf,
    Opcode.FLOOR: lambda a: a.intrinsic("floor"),
    Opcode.CEIL: lambda a: a.intrinsic("ceil"),
    Opcode.ROUND_AWAY: lambda a: a.intrinsic("round"),
    Opcode.ROUND_EVEN: lambda a: a.intrinsic("rint"),
    Opcode.SQRT: Register.sqrt,
    Opcode.EXP: _exp,
    Opcode.EXPM1: _outlined("expm1", elementary.expm1),
    Opcode.LOG: _outlined("log", elementary.log),
    Opcode.LOG1P: _outlined("log1p", elementary.log1p),
    Opcode.LOGISTIC: lambda a: 1 / (1 + _exp(-a)),
    **{Opcode(name): _from_c(name) for name in _IN_C},
}
"""Those of all opcodes but the casts."""


def applied(opcode: Opcode, dtype: np.dtype, *operands: Register) -> Register:
    """The operation, whose result has this type."""
    if opcode is Opcode.CONVERT:
        return _converted(operands[0], dtype)
    if opcode is Opcode.BITCAST:
        return operands[0].cast("bitcast", dtype)
    return RULES[opcode](*operands)
