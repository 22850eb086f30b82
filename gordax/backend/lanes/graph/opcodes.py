"""The functions that apply entry by entry."""

import enum

import numpy as np

from .views import Number


class Opcode(enum.StrEnum):
    """Each follows the rules of XLA. Where JAX has a primitive for one, that is its value."""

    COPY = "copy"
    CONVERT = "convert"
    BITCAST = "bitcast"
    SELECT = "select"

    ADD = "add"
    SUB = "sub"
    MUL = "mul"
    DIV = "div"
    REM = "rem"
    NEG = "neg"
    ABS = "abs"
    SIGN = "sign"
    MAX = "max"
    MIN = "min"
    SQUARE = "square"

    AND = "and"
    OR = "or"
    XOR = "xor"
    NOT = "not"
    SHIFT_LEFT = "shift_left"
    SHIFT_RIGHT_ARITHMETIC = "shift_right_arithmetic"
    SHIFT_RIGHT_LOGICAL = "shift_right_logical"

    EQ = "eq"
    NE = "ne"
    LT = "lt"
    LE = "le"
    GT = "gt"
    GE = "ge"
    IS_FINITE = "is_finite"

    FLOOR = "floor"
    CEIL = "ceil"
    ROUND_AWAY = "round_away"
    ROUND_EVEN = "round_even"
    NEXTAFTER = "nextafter"

    SQRT = "sqrt"
    CBRT = "cbrt"
    POW = "pow"
    EXP = "exp"
    EXP2 = "exp2"
    EXPM1 = "expm1"
    LOG = "log"
    LOG1P = "log1p"
    LOG2 = "log2"
    LOGISTIC = "logistic"
    ERF = "erf"
    ERFC = "erfc"
    LGAMMA = "lgamma"

    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    ASIN = "asin"
    ACOS = "acos"
    ATAN = "atan"
    ATAN2 = "atan2"
    SINH = "sinh"
    COSH = "cosh"
    TANH = "tanh"
    ASINH = "asinh"
    ACOSH = "acosh"
    ATANH = "atanh"


COMPARISONS = frozenset(
    [Opcode.EQ, Opcode.NE, Opcode.LT, Opcode.LE, Opcode.GT, Opcode.GE]
)
PREDICATES = COMPARISONS | {Opcode.IS_FINITE}
"""Their results are Boolean."""
CASTS = frozenset([Opcode.CONVERT, Opcode.BITCAST])
"""Their results may have any type."""
COMMUTATIVE = frozenset(
    [Opcode.ADD, Opcode.MUL, Opcode.AND, Opcode.OR, Opcode.EQ, Opcode.NE]
)
"""Their operands may be exchanged, and no bit of the result changes."""
REDUCTIONS = frozenset(
    [Opcode.ADD, Opcode.MUL, Opcode.MAX, Opcode.MIN, Opcode.AND, Opcode.OR, Opcode.XOR]
)
_BINARY = (
    COMPARISONS
    | REDUCTIONS
    | {
        Opcode.SUB,
        Opcode.DIV,
        Opcode.REM,
        Opcode.SHIFT_LEFT,
        Opcode.SHIFT_RIGHT_ARITHMETIC,
        Opcode.SHIFT_RIGHT_LOGICAL,
        Opcode.NEXTAFTER,
        Opcode.POW,
        Opcode.ATAN2,
    }
)


def arity(opcode: Opcode) -> int:
    if opcode is Opcode.SELECT:
        return 3
    return 2 if opcode in _BINARY else 1


def identity_element(opcode: Opcode, dtype: np.dtype) -> Number:
    """What one of the `REDUCTIONS` starts from."""
    match opcode:
        case Opcode.MAX:
            return -np.inf if dtype.kind == "f" else np.iinfo(dtype).min
        case Opcode.MIN:
            return np.inf if dtype.kind == "f" else np.iinfo(dtype).max
        case Opcode.AND:
            return np.invert(dtype.type(0))
        case Opcode.MUL:
            return 1
        case _:
            return 0
