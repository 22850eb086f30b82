"""LLVM's intermediate representation, written as text.

llvmlite's own builder makes an object of each instruction, and takes longer than LLVM does.
This one also shares repeated instructions, and moves each out of the loops that it does not
depend on, so that no pass of LLVM's optimiser need run.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .registers import ADDRESS, INT64, OPAQUE, Register, spelled, type_name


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
        self.module = module
        self._count = itertools.count()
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
        scope = self._scopes[depth]
        key = dtype.kind + text
        if pure and key in scope.known:
            return scope.known[key]
        result = Register(self, f"%v{next(self._count)}", dtype, width, depth)
        scope.lines.append(f"{result.text} = {text}")
        if pure:
            scope.known[key] = result
        return result

    def literal(self, value: Any, dtype: np.dtype, width: int = 1) -> Register:
        text = spelled(value, dtype)
        if width > 1:
            entry = f"{type_name(dtype)} {text}"
            text = f"splat ({entry})" if OPAQUE else f"<{', '.join([entry] * width)}>"
        return Register(self, text, dtype, width, 0, value)

    def integer(self, value: "int | Register") -> Register:
        return value if isinstance(value, Register) else self.literal(value, INT64)

    def integers(self, values: Sequence[int], dtype: np.dtype = INT64) -> Register:
        entries = ", ".join(f"{type_name(dtype)} {value}" for value in values)
        return Register(self, f"<{entries}>", dtype, len(values))

    def vector(self, entries: Sequence[Register], width: int = 0) -> Register:
        dtype = entries[0].dtype
        width = width or len(entries)
        if width == 1:
            return entries[0]
        whole = Register(self, "poison", dtype, width)
        for k, entry in enumerate(entries):
            text = f"insertelement {whole}, {entry}, i32 {k}"
            whole = self.let(text, dtype, width, whole, entry)
        return whole

    def alike(self, *values: Any) -> list[Register]:
        """Registers and numbers, as registers of one type and width."""
        dtype = INT64
        width = 1
        for value in values:
            if type(value) is Register:
                dtype = value.dtype
                width = max(width, value.width)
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
        text = f"@{name}" if OPAQUE else f"bitcast ({kind}* @{name} to i8*)"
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
        k = next(self._count)
        outer = self._scopes[-1]
        first = [self.integer(start), *carry]
        last = self.integer(stop)
        runs = None if fixed else first[0] < last
        inner = self._open(f"b{k}", sealed=not fixed)
        depth = len(self._scopes) - 1
        names = (f"%c{k}_{j}" for j in itertools.count())
        current = [Register(self, next(names), v.dtype, v.width, depth) for v in first]
        carry[:] = current[1:]
        yield current[0]
        index = self.let(f"add nsw {current[0]}, {step}", INT64, 1, pure=False)
        again = index < last
        following = [index, *carry]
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
        kind = f"[{len(data)} x i8]"
        escaped = "\\" + data.hex("\\")
        if name not in self._declared:
            self._declared.add(name)
            self._parts.append(
                f'@{name} = private constant {kind} c"{escaped}", align 8'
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
