"""Constant folding and algebraic identities, which the builder applies to each `Map`."""

from collections.abc import Callable, Sequence

import numpy as np

from .opcodes import Opcode, identity_element
from .views import View

LARGEST_FOLD = 2**16
"""A larger table would cost more to read than its operands do to combine."""

_IN_NUMPY: dict[Opcode, Callable[..., np.ndarray]] = {
    Opcode.CONVERT: np.asarray,
    Opcode.SELECT: np.where,
    Opcode.ADD: np.add,
    Opcode.SUB: np.subtract,
    Opcode.MUL: np.multiply,
    Opcode.DIV: np.divide,
    Opcode.NEG: np.negative,
    Opcode.ABS: np.abs,
    Opcode.MAX: np.maximum,
    Opcode.MIN: np.minimum,
    Opcode.SQUARE: np.square,
    Opcode.SQRT: np.sqrt,
    Opcode.AND: np.bitwise_and,
    Opcode.OR: np.bitwise_or,
    Opcode.NOT: np.invert,
    Opcode.EQ: np.equal,
    Opcode.NE: np.not_equal,
    Opcode.LT: np.less,
    Opcode.LE: np.less_equal,
    Opcode.GT: np.greater,
    Opcode.GE: np.greater_equal,
    Opcode.IS_FINITE: np.isfinite,
}


def folded(
    opcode: Opcode, operands: Sequence[View], dtype: np.dtype
) -> np.ndarray | None:
    """The result, if the operands are constants and it is worth a table."""
    if opcode not in _IN_NUMPY or any(v.buffer.constant is None for v in operands):
        return None
    # NumPy divides integers, and makes them of floats, by other rules than XLA does.
    if dtype.kind in "iu" and (opcode is Opcode.DIV or operands[0].dtype.kind == "f"):
        return None
    if operands[0].size > max(LARGEST_FOLD, *(view.buffer.size for view in operands)):
        return None
    with np.errstate(all="ignore"):
        return _IN_NUMPY[opcode](*(view.value for view in operands)).astype(dtype)


def simplified(
    opcode: Opcode, operands: Sequence[View], dtype: np.dtype
) -> View | None:
    """The operand that is the result already, if one is."""
    match opcode:
        case Opcode.SELECT:
            condition, if_true, if_false = operands
            if condition.literal is not None:
                return if_true if condition.literal else if_false
            return if_false if if_true == if_false else None
        case Opcode.ADD | Opcode.MUL | Opcode.AND | Opcode.OR:
            left, right = operands
            return _absorbed(opcode, left, right) or _absorbed(opcode, right, left)
        case Opcode.CONVERT | Opcode.BITCAST:
            return operands[0] if operands[0].dtype == dtype else None
        case Opcode.SUB:
            return operands[0] if operands[1].literal == 0 else None
        case Opcode.DIV:
            return operands[0] if operands[1].literal == 1 else None
        case _:
            return None


def _absorbed(opcode: Opcode, constant: View, other: View) -> View | None:
    """The identity leaves the other operand. The one other Boolean decides the result."""
    if constant.literal is None:
        return None
    if constant.literal == identity_element(opcode, constant.dtype):
        return other
    return constant if constant.dtype.kind == "b" else None
