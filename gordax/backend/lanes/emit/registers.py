"""LLVM's values and their types. Python's operators on them write instructions."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite.binding import llvm_version_info

if TYPE_CHECKING:
    from .ir import Function

BOOL, BYTE, INT32, INT64 = map(np.dtype, ("bool", "uint8", "int32", "int64"))
ADDRESS = np.dtype("V8")
"""Stands for a pointer."""

OPAQUE = llvm_version_info[0] >= 17
"""Before this, as in llvmlite 0.44, a pointer has the type of what it points to."""


@functools.cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    if width > 1:
        return f"<{width} x {type_name(dtype)}>"
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    if dtype.kind == "V":
        return "ptr" if OPAQUE else "i8*"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def spelled(value: Any, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return f"0x{np.float64(dtype.type(value)).view(np.uint64):016X}"
    return "null" if dtype.kind == "V" else str(int(value))


def _operator(*names: str, flipped: bool = False) -> Callable[..., "Register"]:
    """`names` has the instruction for floats, for signed and for unsigned integers."""

    def apply(self: "Register", other: Any) -> "Register":
        a, b = self.code.alike(self, other)
        a, b = (b, a) if flipped else (a, b)
        name = names[{"f": 0, "i": 1}.get(a.dtype.kind, 2) % len(names)]
        dtype = BOOL if "cmp" in name else a.dtype
        return self.code.let(f"{name} {a}, {b.text}", dtype, a.width, a, b)

    return apply


class Register:
    """A scalar, or a vector of `width` of them. Operators emit instructions."""

    __slots__ = ("code", "text", "dtype", "width", "depth", "value")
    __array_ufunc__ = None

    def __init__(
        self,
        code: "Function",
        text: str,
        dtype: np.dtype,
        width: int = 1,
        depth: int = 0,
        value: Any = None,
    ):
        self.code = code
        self.text = text
        self.dtype = dtype
        self.width = width
        self.depth = depth
        """That of the scope which defines it."""
        self.value = value
        """The value of every lane, if it is a literal."""

    @property
    def type(self) -> str:
        return type_name(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{type_name(self.dtype, self.width)} {self.text}"

    __add__ = __radd__ = _operator("fadd contract", "add", "add")
    __mul__ = __rmul__ = _operator("fmul contract", "mul", "mul")
    __sub__ = _operator("fsub contract", "sub", "sub")
    __rsub__ = _operator("fsub contract", "sub", "sub", flipped=True)
    __truediv__ = _operator("fdiv", "sdiv", "udiv")
    __rtruediv__ = _operator("fdiv", "sdiv", "udiv", flipped=True)
    __mod__ = _operator("frem", "srem", "urem")
    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("", "ashr", "lshr")
    __lt__ = _operator("fcmp olt", "icmp slt", "icmp ult")
    __le__ = _operator("fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _operator("fcmp ogt", "icmp sgt", "icmp ugt")
    __ge__ = _operator("fcmp oge", "icmp sge", "icmp uge")
    equals = _operator("fcmp oeq", "icmp eq", "icmp eq")
    differs = _operator("fcmp une", "icmp ne", "icmp ne")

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

    def intrinsic(self, name: str, *others: Any) -> "Register":
        """LLVM's function of that name, for floats."""
        given = self.code.alike(self, *others)
        own = given[0]
        vector = f"v{own.width}" if own.width > 1 else ""
        name = f"llvm.{name}.{vector}f{8 * own.dtype.itemsize}"
        self.code.module.declare(name, own.type, [own.type] * len(given))
        return self.code.call(name, given, own.dtype, own.width, pure=True)

    def sqrt(self) -> "Register":
        return self.intrinsic("sqrt")

    def select(self, yes: Any, no: Any) -> "Register":
        code = self.code
        yes, no = code.alike(yes, no)
        width = max(self.width, yes.width)
        yes = yes.spread(width)
        no = no.spread(width)
        return code.let(f"select {self}, {yes}, {no}", yes.dtype, width, self, yes, no)

    def lesser(self, other: Any) -> "Register":
        """The minimum. If either is NaN it is `other`."""
        return (self < other).select(self, other)

    def greater(self, other: Any) -> "Register":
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

    def shuffled(self, lanes: Sequence[int], other: Any = None) -> "Register":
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
        while (half := total.width // 2) > 0:
            parts = (total.shuffled(range(k, k + half)) for k in (0, half))
            total = combine(*parts)
        return total

    def any(self) -> "Register":
        if self.width == 1:
            return self
        bits = self.code.let(f"bitcast {self} to i{self.width}", BYTE, 1, self)
        return self.code.let(f"icmp ne i{self.width} {bits.text}, 0", BOOL, 1, bits)

    def moved(self, offset: "Register | int") -> "Register":
        """An address, so many bytes further."""
        if isinstance(offset, int):
            if offset == 0:
                return self
            return self._unary(f"getelementptr i8, {self}, i64 {offset}")
        text = f"getelementptr i8, {self}, {offset}"
        return self.code.let(text, ADDRESS, 1, self, offset)

    def pointing_to(self, target: str) -> "tuple[str, Register]":
        """This address as an operand, and the register that it is in."""
        if OPAQUE:
            return str(self), self
        cast = self._unary(f"bitcast {self} to {target}*")
        return f"{target}* {cast.text}", cast

    def load(self, dtype: np.dtype, width: int = 1, pure: bool = False) -> "Register":
        """`pure` says that nothing writes there before the section ends."""
        if dtype == BOOL:
            return self.load(BYTE, width, pure).differs(0)
        kind = type_name(dtype, width)
        place, source = self.pointing_to(kind)
        text = f"load {kind}, {place}, align {dtype.itemsize}"
        return self.code.let(text, dtype, width, source, pure=pure)

    def store(self, entry: "Register") -> None:
        entry = entry.as_integer(BYTE) if entry.dtype == BOOL else entry
        place, _ = self.pointing_to(entry.type)
        self.code.do(f"store {entry}, {place}, align {entry.dtype.itemsize}")

    def fetch_add(self, amount: Any) -> "Register":
        """Add to the integer at this address, atomically. The result is what it was."""
        amount = amount if isinstance(amount, Register) else self.code.integer(amount)
        text = f"atomicrmw add {self.pointing_to('i64')[0]}, {amount} acq_rel"
        return self.code.let(text, INT64, 1, pure=False)
