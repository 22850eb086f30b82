"""The code of a list of operations: its loops, its calls of routines, and its `while`s."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

from ..graph import passes
from ..graph.builder import Op
from ..graph.views import Buffer, View
from ..runtime.machine import Machine
from . import factors, foreign, products, spectra
from .arrays import Array
from .ir import ADDRESS, BOOL, Function, Module, Register
from .loops import FusedLoop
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


def _fresh(shape: Sequence[int], dtype: Any, varies: bool) -> View:
    buffer = Buffer(math.prod(shape), dtype)
    buffer.varies = varies
    return View.whole(buffer, shape)


def _scratch(op: Op) -> list[View]:
    if op.name == "library":
        spaces = (own for own in op.option.arguments if not isinstance(own, bytes))
        return [_fresh([space.size], space.dtype, False) for space in spaces]
    result, n = op.writes[0], op.reads[0].shape[-1]
    shapes = {
        "cholesky": [(factors.PANEL_ROWS, n)],
        "substitution": [(factors.PANEL_ROWS, result.shape[-1])],
        "eigh": [(n, n)],
        "least_eigenvalue": [(n, n), (3, n)],
    }
    return [
        _fresh(own, result.dtype, result.buffer.varies)
        for own in shapes.get(op.name, [])
    ]


def pointwise(name: str, target: View, *reads: View) -> Op:
    views = [view.broadcast(target.shape).squeezed() for view in reads]
    return Op(name, views, [target.squeezed()], None, True)


class Writer:
    """Writes operations into functions whose first parameter is the work area."""

    def __init__(self, module: Module, machine: Machine, storage: Storage):
        self._module, self._machine, self._storage = module, machine, storage
        self._names = (f"part.{k}" for k in itertools.count())

    def block(
        self,
        work: Register,
        ops: Sequence[Op],
        kept: Collection[Buffer],
        active: View | None = None,
        donors: Collection[Buffer] = (),
    ) -> set[Buffer]:
        """Write the operations, and return those of the `kept` buffers that they allocate.

        `active` marks the lanes whose results count, and `donors` may be overwritten.
        """
        groups = passes.fused(ops, self._storage.lanes > 1)
        last = {
            b: k
            for k, own in enumerate(groups)
            for op in own
            for b in passes.buffers_read(op)
        }
        last |= dict.fromkeys(kept, len(groups))
        state = _Block(last, set(), set(donors), collections.defaultdict(list))
        runs = itertools.groupby(
            enumerate(groups), lambda pair: pair[1][0].name in ("while", "host")
        )
        for is_control, run in runs:
            while part := list(itertools.islice(run, _GROUPS)):

                def write(_: Function, work: Register, part: Any = part) -> None:
                    for k, group in part:
                        self._group(work, k, group, state, active)

                if is_control:
                    write(work.code, work)
                else:
                    work.code.call(
                        self._module.define(next(self._names), [ADDRESS], write), [work]
                    )
        return state.owned

    def _group(
        self,
        work: Register,
        k: int,
        ops: list[Op],
        state: "_Block",
        active: View | None,
    ) -> None:
        first, storage, stored = ops[0], self._storage, set()
        for op in ops:
            for buffer in (view.buffer for view in op.writes):
                if op.pointwise and state.last.get(buffer, k) == k:
                    continue
                stored.add(buffer)
                if op.name == "scatter":
                    self._start_scatter(work, k, op, ops, state)
                elif buffer not in storage:
                    state.allocate(storage, buffer, k)
        if first.pointwise:
            self.loop(work, ops, stored)
        elif first.name == "while":
            self._while(work, first, active)
        elif first.name == "host":
            self._host(work, first)
        else:
            self._routine(work, first)
        for buffer in state.ends.pop(k, ()):
            if buffer in state.owned:
                state.owned.remove(buffer)
                storage.free(buffer)

    def loop(self, work: Register, ops: Sequence[Op], stored: Any = None) -> None:
        """One fused loop. By default it stores every result."""
        stored = {op.writes[0].buffer for op in ops} if stored is None else stored
        array = functools.partial(self._storage.array, work)
        lanes = self._storage.lanes_of(ops[0].writes[0].buffer)
        FusedLoop(work.code, ops, array, stored).write(self._machine, lanes)

    def _loops(self, work: Register, ops: Sequence[Op]) -> None:
        """Pointwise operations that do not depend on each other, in a function of their own."""
        groups = collections.defaultdict(list)
        for op in ops:
            groups[op.writes[0].shape, op.writes[0].buffer.varies].append(op)

        def write(_: Function, work: Register) -> None:
            for group in groups.values():
                self.loop(work, group)

        work.code.call(self._module.define(next(self._names), [ADDRESS], write), [work])

    def _start_scatter(
        self, work: Register, k: int, op: Op, ops: list[Op], state: "_Block"
    ) -> None:
        """A scatter works in place if nothing else reads its operand any more."""
        storage, source, target = self._storage, op.reads[0], op.writes[0].buffer
        old = source.buffer
        is_free = (
            state.last[old] == k
            and sum(v.buffer is old for o in ops for v in o.reads) == 1
        )
        fits = source.is_whole and storage.lanes_of(old) == storage.lanes_of(target)
        if is_free and fits and old in state.donors:
            storage.share(target, old)
            state.donors.add(target)
        elif is_free and fits and old in state.owned:
            storage.share(target, old)
            state.owned.remove(old)
            state.own(target, k)
        else:
            state.allocate(storage, target, k)
            self.loop(
                work, [pointwise("copy", View.whole(target, source.shape), source)]
            )

    def _routine(self, work: Register, op: Op) -> None:
        """Call a function, which is written once for each layout of its arrays."""
        storage, reads, scratch = self._storage, list(op.reads), _scratch(op)
        temporary = list(scratch)
        lanes = storage.lanes_of(op.writes[0].buffer)
        if op.name == "product" and lanes == 1 and products.wants_rows(*reads):
            temporary.append(
                rows := _fresh(reads[1].shape, reads[1].dtype, reads[1].buffer.varies)
            )
            storage.allocate(rows.buffer)
            self.loop(work, [pointwise("copy", rows, reads[1])])
            reads[1] = rows
        for view in scratch:
            storage.allocate(view.buffer)
        code, views, option = work.code, [*op.writes, *reads, *scratch], op.option

        with code.section():
            arrays = [storage.array(work, view, view not in reads) for view in views]

            def write(code: Function, *addresses: Register) -> None:
                pairs = zip(arrays, addresses, strict=True)
                own = [
                    dataclasses.replace(array, base=at, start=0) for array, at in pairs
                ]
                _ROUTINES[op.name](
                    code, self._machine, *own, *[option] * (option is not None)
                )

            key = op.name, option, *(array.layout for array in arrays)
            routine = self._module.routine(key, [ADDRESS] * len(arrays), write)
            code.call(routine, [array.address for array in arrays])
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
        storage, (test, body), going = (
            self._storage,
            op.option,
            op.option.test.results[0],
        )
        self._loops(
            work,
            [
                pointwise("copy", *pair)
                for pair in zip(op.writes, op.reads, strict=True)
            ],
        )
        with work.code.repeat() as go_on_if:
            owned = self.block(work, test.ops, {going.buffer}, active)
            if diverges := storage.lanes_of(going.buffer) > 1:
                mask = _fresh((), BOOL, True)
                storage.allocate(mask.buffer)
                owned.add(mask.buffer)
                self.loop(work, [pointwise("and", mask, going, active or going)])
                going = active = mask
            with work.code.section():
                flag: Array = storage.array(work, going)
                go_on_if(flag[()].any())
            pairs = [(old, new) for old, new in zip(op.writes, body.results, strict=True) if old != new]
            if diverges:
                updates = [pointwise("update", old, going, new, old) for old, new in pairs]
                self.block(work, body.ops + updates, {old.buffer for old, _ in pairs}, active)
            else:
                # Without lanes a loop's last vector overlaps, so it cannot work in place.
                kept = {new.buffer for _, new in pairs}
                owned |= self.block(work, body.ops, kept, active, _updated_in_place(op))
                moved = (pair for pair in pairs if not storage.coincide(pair[0].buffer, pair[1].buffer))
                self._loops(work, [pointwise("copy", *pair) for pair in moved])
        for buffer in owned:
            storage.free(buffer)


@dataclasses.dataclass
class _Block:
    """The lifetimes of the buffers in a list of groups."""

    last: dict[Buffer, int]
    """The last group that reads each."""
    owned: set[Buffer]
    donors: set[Buffer]
    ends: dict[int, list[Buffer]]

    def own(self, buffer: Buffer, k: int) -> None:
        self.owned.add(buffer)
        self.ends[self.last.get(buffer, k)].append(buffer)

    def allocate(self, storage: Storage, buffer: Buffer, k: int) -> None:
        storage.allocate(buffer)
        self.own(buffer, k)


def _updated_in_place(op: Op) -> list[Buffer]:
    """The parts of a loop's state that its body changes by scatters alone."""
    body, found = op.option.body, []
    bases = {
        own.writes[0].buffer: own.reads[0] for own in body.ops if own.name == "scatter"
    }
    uses = collections.Counter(view.buffer for view in body.results)
    for state, result in zip(op.writes, body.results, strict=True):
        chain = [result]
        while chain[-1].buffer in bases:
            chain.append(bases[chain[-1].buffer])
        is_private = sum(uses[view.buffer] for view in chain) == 1
        if chain[-1] == state and is_private and all(view.is_whole for view in chain):
            found.append(state.buffer)
    return found
