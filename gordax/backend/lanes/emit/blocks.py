"""The code of a list of operations: its loops, its calls of routines, and its `while`s."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from ..graph import passes
from ..graph.builder import Op
from ..graph.views import Buffer, View
from ..runtime.machine import Machine
from . import factors, foreign, products, spectra
from .ir import Function
from .lifetimes import Lifetimes, read_in_step, updated_in_place
from .loops import FusedLoop
from .registers import ADDRESS, BOOL, Register
from .storage import Storage

_GROUPS = 24
"""So many loops and calls make one function. LLVM is slow to compile a longer one."""

_ROUTINES: dict[str, Callable[..., None]] = {
    "product": products.product,
    "cholesky": factors.cholesky,
    "substitution": factors.substitution,
    "eigh": spectra.eigh,
    "least_eigenvalue": spectra.least_eigenvalue,
    "library": foreign.library,
}
"""Each takes the results, the operands, its `_scratch`, and the option if there is one."""


def fresh(shape: Sequence[int], dtype: Any, varies: bool) -> View:
    buffer = Buffer(math.prod(shape), dtype)
    buffer.varies = varies
    return View.whole(buffer, shape)


def pointwise(name: str, target: View, *reads: View) -> Op:
    return Op(
        name, [view.squeezed() for view in reads], [target.squeezed()], None, True
    )


def _scratch(op: Op) -> list[View]:
    if op.name == "library":
        spaces = (own for own in op.option.arguments if not isinstance(own, bytes))
        return [fresh([space.size], space.dtype, False) for space in spaces]
    result = op.writes[0]
    n = op.reads[0].shape[-1]
    shapes = {
        "cholesky": [(factors.PANEL_ROWS, n)],
        "substitution": [(factors.PANEL_ROWS, result.shape[-1])],
        "eigh": [(n, n)],
        "least_eigenvalue": [(n, n), (3, n)],
    }.get(op.name, [])
    return [fresh(shape, result.dtype, result.buffer.varies) for shape in shapes]


class Writer:
    """Each method writes into the function that has `work`, the work area's address."""

    def __init__(self, machine: Machine, storage: Storage):
        self._machine = machine
        self._storage = storage
        self._names = (f"part.{k}" for k in itertools.count())

    def block(
        self,
        work: Register,
        ops: Sequence[Op],
        kept: Collection[Buffer],
        active: View | None = None,
        donors: Collection[Buffer] = (),
    ) -> list[Buffer]:
        """Write the operations, and return those of the `kept` buffers that they allocate.

        `active` marks the lanes whose results count, and `donors` may be overwritten.
        """
        groups = passes.fused(ops, self._storage.lanes > 1)
        lifetimes = Lifetimes(self._storage, groups, kept, donors)

        def write(groups: Iterable[list[Op]], work: Register) -> None:
            for group in groups:
                self._group(work, group, lifetimes, active)
                lifetimes.advance()

        # What may return a failure stays in the function that the handler calls.
        for stays, run in itertools.groupby(
            groups, lambda v: v[0].name in ("while", "host")
        ):
            if stays:
                write(run, work)
            while part := list(itertools.islice(run, _GROUPS)):
                self._apart(work, functools.partial(write, part))
        return lifetimes.owned

    def _apart(self, work: Register, write: Callable[[Register], None]) -> None:
        """Write a function of its own, and a call of it."""
        name = work.code.module.define(
            next(self._names), [ADDRESS], lambda _, own: write(own)
        )
        work.code.call(name, [work])

    def _group(
        self, work: Register, ops: list[Op], lifetimes: Lifetimes, active: View | None
    ) -> None:
        first = ops[0]
        if first.pointwise:
            return self._fused(work, ops, lifetimes)
        for view in first.writes:
            lifetimes.allocate(view.buffer)
        if first.name == "while":
            self._while(work, first, active)
        elif first.name == "host":
            self._host(work, first)
        else:
            self._routine(work, first)

    def _fused(self, work: Register, ops: list[Op], lifetimes: Lifetimes) -> None:
        stored = [op for op in ops if lifetimes.is_read_later(op.writes[0].buffer)]
        # Memory that has just been read is in the cache. Without lanes a loop's last vector
        # overlaps the one before, so it cannot write over what it reads.
        spare = read_in_step(ops) if self._storage.lanes > 1 else []
        for op in stored:
            (written,) = op.writes
            source = op.reads[0]
            buffer = written.buffer
            if op.name == "scatter":
                if not lifetimes.start_in_place(op, ops):
                    lifetimes.allocate(buffer)
                    self._loop(
                        work,
                        [pointwise("copy", View.whole(buffer, source.shape), source)],
                    )
            elif buffer not in self._storage:
                choices = spare if written.is_whole and buffer.varies else ()
                if not any(lifetimes.inherit(buffer, old) for old in choices):
                    lifetimes.allocate(buffer)
        self._loop(work, ops, {op.writes[0].buffer for op in stored})

    def _loop(self, work: Register, ops: Sequence[Op], stored: Any = None) -> None:
        """One fused loop. By default it stores every result."""
        stored = {op.writes[0].buffer for op in ops} if stored is None else stored
        array = functools.partial(self._storage.array, work)
        lanes = self._storage.lanes_of(ops[0].writes[0].buffer)
        FusedLoop(work.code, ops, array, stored).write(self._machine, lanes)

    def _copies(self, work: Register, pairs: Iterable[tuple[View, View]]) -> None:
        """Copy the second of each pair to the first. None may be another's source."""
        groups = collections.defaultdict(list)
        for target, source in pairs:
            groups[target.shape, target.buffer.varies].append(
                pointwise("copy", target, source)
            )

        def write(work: Register) -> None:
            for group in groups.values():
                self._loop(work, group)

        self._apart(work, write)

    def _routine(self, work: Register, op: Op) -> None:
        """Call a function, which is written once for each layout of its arrays."""
        storage = self._storage
        reads = list(op.reads)
        scratch = _scratch(op)
        temporary = list(scratch)
        is_scalar = storage.lanes_of(op.writes[0].buffer) == 1
        if op.name == "product" and is_scalar and products.wants_rows(*reads):
            reads[1] = fresh(reads[1].shape, reads[1].dtype, reads[1].buffer.varies)
            temporary.append(reads[1])
        for view in temporary:
            storage.allocate(view.buffer)
        if reads != list(op.reads):
            self._loop(work, [pointwise("copy", reads[1], op.reads[1])])
        options = [] if op.option is None else [op.option]

        def write(code: Function, *addresses: Register) -> None:
            pairs = zip(arrays, addresses, strict=True)
            own = [
                dataclasses.replace(array, base=base, start=0) for array, base in pairs
            ]
            _ROUTINES[op.name](code, self._machine, *own, *options)

        with work.code.section():
            views = *op.writes, *reads, *scratch
            arrays = [storage.array(work, view, view not in reads) for view in views]
            key = op.name, op.option, *(array.layout for array in arrays)
            routine = work.code.module.routine(key, [ADDRESS] * len(arrays), write)
            work.code.call(routine, [array.address for array in arrays])
        for view in temporary:
            storage.free(view.buffer)

    def _host(self, work: Register, op: Op) -> None:
        with work.code.section():
            handle, *arrays = (
                self._storage.array(work, v) for v in (*op.reads, *op.writes)
            )
            failure = foreign.python(work.code, handle, arrays)
            with work.code.when(failure.differs(0)):
                work.code.leave(failure)

    def _while(self, work: Register, op: Op, active: View | None) -> None:
        """The loop goes on while any active lane does. The others keep their state."""
        test, body = op.option
        storage = self._storage
        going = test.results[0]
        changes = zip(op.writes, body.results, strict=True)
        changes = [(old, new) for old, new in changes if old != new]
        self._copies(work, zip(op.writes, op.reads, strict=True))
        with work.code.repeat() as go_on_if:
            owned = self.block(work, test.ops, {going.buffer}, active)
            if diverges := storage.lanes_of(going.buffer) > 1:
                mask = fresh((), BOOL, True)
                storage.allocate(mask.buffer)
                owned.append(mask.buffer)
                self._loop(work, [pointwise("and", mask, going, active or going)])
                going = mask
            with work.code.section():
                go_on_if(storage.array(work, going)[()].any())
            if diverges:
                updates = [
                    pointwise("update", old, going.broadcast(old.shape), new, old)
                    for old, new in changes
                ]
                self.block(
                    work, body.ops + updates, {v.buffer for v, _ in changes}, going
                )
            else:
                kept = {new.buffer for _, new in changes}
                owned += self.block(work, body.ops, kept, active, updated_in_place(op))
                moved = (
                    v for v in changes if not storage.coincide(v[0].buffer, v[1].buffer)
                )
                self._copies(work, moved)
        for buffer in owned:
            storage.free(buffer)
