"""LLVM's intermediate representation, written as text.

llvmlite's own builder makes an object of each instruction, and takes longer than LLVM does.
This one also shares repeated instructions, and moves each out of the loops that it does not
depend on, so that no pass of LLVM's optimiser need run.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite.binding import llvm_version_info

BOOL, BYTE, INT32, INT64 = map(np.dtype, ("bool", "uint8", "int32", "int64"))
ADDRESS = np.dtype("V8")
"""Stands for a pointer."""

_OPAQUE = llvm_version_info[0] >= 17
"""Before this, as in llvmlite 0.44, a pointer has the type of what it points to."""


@functools.cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    if width > 1:
        return f"<{width} x {type_name(dtype)}>"
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    if dtype.kind == "V":
        return "ptr" if _OPAQUE else "i8*"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def _spelled(value: Any, dtype: np.dtype) -> str:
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
        self.code, self.text, self.dtype, self.width = code, text, dtype, width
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
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("", "ashr", "lshr")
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
        yes, no = yes.spread(width), no.spread(width)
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
        other, mask = other or self, self.code.integers(lanes, INT32)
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
        if _OPAQUE:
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


class _Scope:
    """The lines of one loop's body, or of one branch."""

    def __init__(self, label: str, floor: int):
        self.label = label
        """The basic block that its last line is in."""
        self.floor = floor
        """The outermost scope that its instructions may move to."""
        self.lines: list[str] = []
        self.known: dict[str, Register] = {}


Kind = np.dtype | tuple[np.dtype, int]


class Function:
    """A function that is being written."""

    def __init__(self, module: "Module", parameters: Sequence[Kind]):
        self.module, self._count = module, itertools.count()
        self._scopes = [_Scope("entry", 0)]
        kinds = (kind if isinstance(kind, tuple) else (kind, 1) for kind in parameters)
        self.parameters = [Register(self, f"%a{k}", *v) for k, v in enumerate(kinds)]

    @property
    def lines(self) -> list[str]:
        return self._scopes[0].lines

    def do(self, text: str) -> None:
        self._scopes[-1].lines.append(text)

    def let(
        self,
        text: str,
        dtype: np.dtype,
        width: int,
        *operands: Register,
        pure: bool = True,
    ) -> Register:
        depth = len(self._scopes) - 1
        if pure:
            depth = self._scopes[depth].floor
            for operand in operands:
                depth = max(depth, operand.depth)
            depth = min(depth, len(self._scopes) - 1)
        # LLVM's types do not say whether an integer is signed.
        scope, key = self._scopes[depth], dtype.kind + text
        if pure and key in scope.known:
            return scope.known[key]
        result = Register(self, f"%v{next(self._count)}", dtype, width, depth)
        scope.lines.append(f"{result.text} = {text}")
        if pure:
            scope.known[key] = result
        return result

    def literal(self, value: Any, dtype: np.dtype, width: int = 1) -> Register:
        text = _spelled(value, dtype)
        if width > 1:
            entry = f"{type_name(dtype)} {text}"
            text = f"splat ({entry})" if _OPAQUE else f"<{', '.join([entry] * width)}>"
        return Register(self, text, dtype, width, 0, value)

    def integer(self, value: "int | Register") -> Register:
        return value if isinstance(value, Register) else self.literal(value, INT64)

    def integers(self, values: Sequence[int], dtype: np.dtype = INT64) -> Register:
        entries = ", ".join(f"{type_name(dtype)} {value}" for value in values)
        return Register(self, f"<{entries}>", dtype, len(values))

    def vector(self, entries: Sequence[Register], width: int = 0) -> Register:
        dtype, width = entries[0].dtype, width or len(entries)
        if width == 1:
            return entries[0]
        whole = Register(self, "poison", dtype, width)
        for k, entry in enumerate(entries):
            text = f"insertelement {whole}, {entry}, i32 {k}"
            whole = self.let(text, dtype, width, whole, entry)
        return whole

    def alike(self, *values: Any) -> list[Register]:
        """Registers and numbers, as registers of one type and width."""
        dtype, width = INT64, 1
        for value in values:
            if type(value) is Register:
                dtype, width = value.dtype, max(width, value.width)
        return [
            v.spread(width) if type(v) is Register else self.literal(v, dtype, width)
            for v in values
        ]

    def call(
        self,
        callee: str | Register,
        arguments: Sequence[Register],
        dtype: np.dtype | None = None,
        width: int = 1,
        pure: bool = False,
    ) -> Any:
        """Call a function by its name or its address. It returns a `dtype`, or nothing."""
        result = "void" if dtype is None else type_name(dtype, width)
        if isinstance(callee, Register):
            kind = f"{result} ({', '.join(v.type for v in arguments)})"
            target = callee.pointing_to(kind)[1].text
        else:
            target = f"@{callee}"
        text = f"call {result} {target}({', '.join(map(str, arguments))})"
        if dtype is None:
            return self.do(text)
        return self.let(text, dtype, width, *arguments, pure=pure)

    def address_of(self, name: str, kind: str) -> Register:
        """That of a function or a constant, which has this type."""
        text = f"@{name}" if _OPAQUE else f"bitcast ({kind}* @{name} to i8*)"
        return Register(self, text, ADDRESS)

    def stack(self, size: int) -> Register:
        """So many bytes, until the function returns."""
        name = f"%v{next(self._count)}"
        self.lines.insert(0, f"{name} = alloca i8, i64 {size}, align 16")
        return Register(self, name, ADDRESS)

    def leave(self, result: Register | None = None) -> None:
        """Return from inside a branch."""
        self.do(f"ret {result or 'void'}")
        self._enter(f"b{next(self._count)}")

    def _enter(self, label: str) -> None:
        self.do(f"{label}:")
        self._scopes[-1].label = label

    def _open(self, label: str, sealed: bool) -> _Scope:
        depth = len(self._scopes)
        self._scopes.append(_Scope(label, depth if sealed else self._scopes[-1].floor))
        return self._scopes[-1]

    @contextlib.contextmanager
    def section(self) -> Iterator[None]:
        """Instructions that are shared with none outside, since memory may have changed."""
        outer = self._scopes[-1]
        inner = self._open(outer.label, sealed=True)
        yield
        self._scopes.pop()
        outer.lines += inner.lines
        outer.label = inner.label

    @contextlib.contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        k = next(self._count)
        self.do(f"br {condition}, label %b{k}, label %e{k}")
        self._enter(f"b{k}")
        with self.section():
            yield
        self.do(f"br label %e{k}")
        self._enter(f"e{k}")

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Callable[[Register], None]]:
        """A loop whose state is in memory. It gives a test that must hold to go on."""
        k = next(self._count)

        def go_on_if(condition: Register) -> None:
            label = f"b{next(self._count)}"
            self.do(f"br {condition}, label %{label}, label %e{k}")
            self._enter(label)

        self.do(f"br label %b{k}")
        self._enter(f"b{k}")
        with self.section():
            yield go_on_if
        self.do(f"br label %b{k}")
        self._enter(f"e{k}")

    def range(
        self,
        start: "int | Register",
        stop: "int | Register",
        step: int = 1,
        carry: list[Register] | None = None,
    ) -> Iterator[Any]:
        """A counted loop, for a `for` statement whose body runs once to write it.

        The body replaces the entries of `carry` by those for the next trip.
        """
        carry = [] if carry is None else carry
        fixed = isinstance(start, int) and isinstance(stop, int)
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= step:
            yield from range(start, stop, step)
            return
        k, outer = next(self._count), self._scopes[-1]
        first, last = [self.integer(start), *carry], self.integer(stop)
        runs = None if fixed else first[0] < last
        inner, depth = self._open(f"b{k}", sealed=not fixed), len(self._scopes) - 1
        names = (f"%c{k}_{j}" for j in itertools.count())
        current = [Register(self, next(names), v.dtype, v.width, depth) for v in first]
        carry[:] = current[1:]
        yield current[0]
        index = self.let(f"add nsw {current[0]}, {step}", INT64, 1, pure=False)
        again, following = index < last, [index, *carry]
        self._scopes.pop()

        merges = [
            f"phi {a.type} [{a.text}, %{outer.label}], [{b.text}, %{inner.label}]"
            for a, b in zip(first, following, strict=True)
        ]
        self.do(f"br {runs}, label %b{k}, label %e{k}" if runs else f"br label %b{k}")
        self.do(f"b{k}:")
        outer.lines += (f"{v.text} = {m}" for v, m in zip(current, merges, strict=True))
        outer.lines += inner.lines
        self.do(f"br {again}, label %b{k}, label %e{k}")
        self._enter(f"e{k}")
        for j, v in enumerate(following[1:]):
            carry[j] = (
                Register(self, v.text, v.dtype, v.width, depth - 1)
                if fixed
                else self.let(merges[j + 1], v.dtype, v.width, pure=False)
            )


class Module:
    """Functions, and the names of what they call outside."""

    def __init__(self) -> None:
        self.externals: dict[str, int] = {}
        self._parts: list[str] = []
        self._declared: set[str] = set()
        self._routines: dict[Hashable, str] = {}

    @property
    def text(self) -> str:
        return "\n".join(self._parts)

    def declare(self, name: str, result: str, parameters: Sequence[str]) -> None:
        if name not in self._declared:
            self._declared.add(name)
            self._parts.append(f"declare {result} @{name}({', '.join(parameters)})")

    def constant(self, name: str, data: bytes) -> str:
        """Define a constant, and return its type."""
        kind, spelled = f"[{len(data)} x i8]", "\\" + data.hex("\\")
        if name not in self._declared:
            self._declared.add(name)
            self._parts.append(
                f'@{name} = private constant {kind} c"{spelled}", align 8'
            )
        return kind

    def define(
        self,
        name: str,
        parameters: Sequence[Kind],
        write: Callable[..., Register | None],
    ) -> str:
        """The function whose body and result come from `write(code, *parameters)`."""
        code = Function(self, parameters)
        result = write(code, *code.parameters)
        head = f"@{name}({', '.join(map(str, code.parameters))}) nounwind"
        lines = [f"define {result.type if result else 'void'} {head} {{", "entry:"]
        self._parts.append(
            "\n".join([*lines, *code.lines, f"ret {result or 'void'}", "}"])
        )
        return name

    def routine(
        self,
        key: tuple[Hashable, ...],
        parameters: Sequence[Kind],
        write: Callable[..., Register | None],
    ) -> str:
        """`define`, once for each key. The key's first entry starts the name."""
        if key not in self._routines:
            self._routines[key] = name = f"{key[0]}.{len(self._routines)}"
            self.define(name, parameters, write)
        return self._routines[key]


def call_external(
    code: Function,
    name: str,
    address: int,
    arguments: Sequence[Register],
    dtype: np.dtype | None = None,
) -> Any:
    """Call a C function of this process. Its address stays out of the machine code."""
    name = f"gordax_{name}"
    code.module.externals[name] = address
    result = "void" if dtype is None else type_name(dtype)
    code.module.declare(name, result, [argument.type for argument in arguments])
    return code.call(name, arguments, dtype)
