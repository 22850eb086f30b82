"""LLVM's values and their types. Python's operators on them write instructions."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..graph.views import Number
from ..target import has_opaque_pointers

if TYPE_CHECKING:
    from .llvm import Function

BOOL = np.dtype(bool)
BYTE = np.dtype(np.uint8)
INT32 = np.dtype(np.int32)
INT64 = np.dtype(np.int64)
ADDRESS = np.dtype("V8")
"""Stands for a pointer."""

Operand: TypeAlias = "Register | Number"
"""A number takes the type and the width of the registers beside it."""


@functools.cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    if width > 1:
        return f"<{width} x {type_name(dtype)}>"
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    if dtype.kind == "V":
        return "ptr" if has_opaque_pointers() else "i8*"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def spelled(value: Number, dtype: np.dtype) -> str:
    """A literal. LLVM takes a float of either size as the bits of a double."""
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", dtype.type(value)).hex().upper()
    return "null" if dtype.kind == "V" else str(int(value))


def _operator(
    for_floats: str,
    for_signed: str,
    for_unsigned: str,
    *,
    is_comparison: bool = False,
    is_reflected: bool = False,
) -> Callable[["Register", Operand], "Register"]:
    """A method that writes one of these instructions."""
    by_kind = {"f": for_floats, "i": for_signed}

    def apply(self: "Register", other: Operand) -> "Register":
        operands = self.code.promoted(self, other)
        a, b = reversed(operands) if is_reflected else operands
        instruction = by_kind.get(a.dtype.kind, for_unsigned)
        dtype = BOOL if is_comparison else a.dtype
        return self.code.let(f"{instruction} {a}, {b.text}", dtype, a.width, a, b)

    return apply


def _integer_operator(
    for_signed: str, for_unsigned: str
) -> Callable[["Register", Operand], "Register"]:
    return _operator("", for_signed, for_unsigned)


_comparison = functools.partial(_operator, is_comparison=True)


class Register:
    """A scalar, or a vector of `width` of them. Operators emit instructions."""

    __slots__ = ("code", "text", "dtype", "width", "type", "depth", "value")
    __array_ufunc__ = None

    def __init__(
        self,
        code: "Function",
        text: str,
        dtype: np.dtype,
        width: int = 1,
        depth: int = 0,
        value: Number | None = None,
    ):
        self.code = code
        self.text = text
        self.dtype = dtype
        self.width = width
        self.type = type_name(dtype, width)
        self.depth = depth
        """That of the scope which defines it."""
        self.value = value
        """The value of every lane, if it is a literal."""

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    __add__ = _operator("fadd contract", "add", "add")
    __radd__ = __add__
    __mul__ = _operator("fmul contract", "mul", "mul")
    __rmul__ = __mul__
    __sub__ = _operator("fsub contract", "sub", "sub")
    __rsub__ = _operator("fsub contract", "sub", "sub", is_reflected=True)
    __truediv__ = _operator("fdiv", "sdiv", "udiv")
    __rtruediv__ = _operator("fdiv", "sdiv", "udiv", is_reflected=True)
    __mod__ = _operator("frem", "srem", "urem")
    __and__ = _integer_operator("and", "and")
    __or__ = _integer_operator("or", "or")
    __xor__ = _integer_operator("xor", "xor")
    __lshift__ = _integer_operator("shl", "shl")
    __rshift__ = _integer_operator("ashr", "lshr")
    __lt__ = _comparison("fcmp olt", "icmp slt", "icmp ult")
    __le__ = _comparison("fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _comparison("fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__ = _comparison("fcmp oge", "icmp sge", "icmp uge")
    equals = _comparison("fcmp oeq", "icmp eq", "icmp eq")
    differs = _comparison("fcmp une", "icmp ne", "icmp ne")

    def __neg__(self) -> "Register":
        return self._unary(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Register":
        return self ^ (1 if self.dtype == BOOL else -1)

    def __abs__(self) -> "Register":
        if self.dtype.kind == "f":
            return self.intrinsic("fabs")
        return (self < 0).select(-self, self)

    def _unary(self, text: str, dtype: np.dtype | None = None) -> "Register":
        return self.code.let(
            text, self.dtype if dtype is None else dtype, self.width, self
        )

    def intrinsic(self, name: str) -> "Register":
        """LLVM's function of that name, of one float."""
        vector = f"v{self.width}" if self.width > 1 else ""
        name = f"llvm.{name}.{vector}f{8 * self.dtype.itemsize}"
        self.code.module.declare(name, self.type, [self.type])
        return self.code.call_for(self.dtype, name, [self], self.width, pure=True)

    def sqrt(self) -> "Register":
        return self.intrinsic("sqrt")

    def select(self, yes: Operand, no: Operand) -> "Register":
        code = self.code
        yes, no = code.promoted(yes, no)
        width = max(self.width, yes.width)
        yes = yes.spread(width)
        no = no.spread(width)
        return code.let(f"select {self}, {yes}, {no}", yes.dtype, width, self, yes, no)

    def lesser(self, other: Operand) -> "Register":
        """The minimum. If either is NaN it is `other`."""
        return (self < other).select(self, other)

    def greater(self, other: Operand) -> "Register":
        """The maximum. If either is NaN it is `other`."""
        return (self > other).select(self, other)

    def cast(self, instruction: str, dtype: np.dtype) -> "Register":
        if type_name(dtype) == type_name(self.dtype):
            return Register(self.code, self.text, dtype, self.width, self.depth)
        target = type_name(dtype, self.width)
        return self._unary(f"{instruction} {self} to {target}", dtype)

    def as_integer(self, dtype: np.dtype) -> "Register":
        """An integer or a Boolean, in more or fewer bits."""
        if self.dtype.itemsize > dtype.itemsize:
            return self.cast("trunc", dtype)
        return self.cast("sext" if self.dtype.kind == "i" else "zext", dtype)

    def spread(self, width: int) -> "Register":
        """A scalar in each of so many lanes. A vector stays as it is."""
        if self.width == width:
            return self
        if self.value is not None:
            return self.code.literal(self.value, self.dtype, width)
        return self.code.vector([self], width).shuffled([0] * width)

    def lane(self, k: int) -> "Register":
        if self.width == 1:
            return self
        return self.code.let(f"extractelement {self}, i32 {k}", self.dtype, 1, self)

    def shuffled(
        self, lanes: Sequence[int], other: "Register | None" = None
    ) -> "Register":
        """Those lanes of this vector, followed by the `other`."""
        if len(lanes) == 1:
            return self.lane(lanes[0])
        other = other or self
        mask = self.code.integers(lanes, INT32)
        text = f"shufflevector {self}, {other}, {mask}"
        return self.code.let(text, self.dtype, len(lanes), self, other)

    def folded(self, combine: Callable[..., "Register"]) -> "Register":
        """All lanes, combined in pairs."""
        total = self
        while total.width > 1:
            half = total.width // 2
            low = total.shuffled(range(half))
            high = total.shuffled(range(half, 2 * half))
            total = combine(low, high)
        return total

    def any(self) -> "Register":
        if self.width == 1:
            return self
        bits = self.code.let(f"bitcast {self} to i{self.width}", BYTE, 1, self)
        return self.code.let(f"icmp ne i{self.width} {bits.text}, 0", BOOL, 1, bits)

    def moved(self, offset: "Integer") -> "Register":
        """An address, so many bytes further."""
        if isinstance(offset, int):
            if offset == 0:
                return self
            return self._unary(f"getelementptr i8, {self}, i64 {offset}")
        text = f"getelementptr i8, {self}, {offset}"
        return self.code.let(text, ADDRESS, 1, self, offset)

    def pointing_to(self, target: str) -> "tuple[str, Register]":
        """This address as an operand, and the register that it is in."""
        if has_opaque_pointers():
            return str(self), self
        cast = self._unary(f"bitcast {self} to {target}*")
        return f"{target}* {cast.text}", cast

    def load(self, dtype: np.dtype, width: int = 1, pure: bool = False) -> "Register":
        """`pure` says that nothing writes there before the section ends."""
        if dtype == BOOL:
            return self.load(BYTE, width, pure).differs(0)
        kind = type_name(dtype, width)
        pointer, source = self.pointing_to(kind)
        text = f"load {kind}, {pointer}, align {dtype.itemsize}"
        return self.code.let(text, dtype, width, source, pure=pure)

    def store(self, entry: "Register") -> None:
        entry = entry.as_integer(BYTE) if entry.dtype == BOOL else entry
        pointer, _ = self.pointing_to(entry.type)
        self.code.do(f"store {entry}, {pointer}, align {entry.dtype.itemsize}")

    def load_acquired(self, dtype: np.dtype) -> "Register":
        """An integer that another thread may store. All that it wrote before is then seen."""
        kind = type_name(dtype)
        pointer, _ = self.pointing_to(kind)
        text = f"load atomic {kind}, {pointer} acquire, align {dtype.itemsize}"
        return self.code.let(text, dtype, 1, pure=False)

    def store_released(self, entry: "Register") -> None:
        """The counterpart of `load_acquired`."""
        pointer, _ = self.pointing_to(entry.type)
        size = entry.dtype.itemsize
        self.code.do(f"store atomic {entry}, {pointer} release, align {size}")

    def fetch_add(self, amount: "Integer") -> "Register":
        """Add to the integer at this address, atomically. The result is what it was."""
        amount = self.code.integer(amount)
        text = f"atomicrmw add {self.pointing_to('i64')[0]}, {amount} acq_rel"
        return self.code.let(text, INT64, 1, pure=False)


Integer: TypeAlias = Register | int
"""One that is known only as the code runs, or already as it is written."""
