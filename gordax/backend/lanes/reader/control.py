"""The rules of primitives that hold functions. All control flow becomes `While`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jax import ShapeDtypeStruct
from numpy.typing import ArrayLike

from ....unstable import ClosedJaxpr, JaxprEqn
from ...flat import TreeStructure
from ...jaxprs import AnyJaxpr, scan_carry, types_of
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.ops import HostCall, NativeCall
from ..graph.views import View
from ..runtime.callbacks import ArrayType, Callback
from . import indexing
from .values import Value, as_real, parts_of, partwise, regrouped, zeros


class Reader(Protocol):
    graph: Builder

    def inline(self, program: AnyJaxpr, operands: Sequence[Value]) -> list[Value]:
        """Add a jaxpr to the graph."""
        ...


def _loop(
    graph: Builder,
    test: Callable[[list[Value]], View],
    body: Callable[[list[Value]], Sequence[Value]],
    initial: Sequence[Value],
    is_rare: bool = False,
) -> list[Value]:
    """`Builder.loop`, for a state that may be complex."""
    final = graph.loop(
        lambda state: test(regrouped(state, initial)),
        lambda state: parts_of(*body(regrouped(state, initial))),
        parts_of(*initial),
        is_rare,
    )
    return regrouped(final, initial)


def _while(
    reader: Reader,
    _equation: JaxprEqn,
    operands: list[Value],
    *,
    cond_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: ClosedJaxpr,
    body_nconsts: int,
    **_: object,
) -> list[Value]:
    graph = reader.graph
    test_constants = operands[:cond_nconsts]
    body_constants = operands[cond_nconsts : cond_nconsts + body_nconsts]
    initial = operands[cond_nconsts + body_nconsts :]

    def conditions(state: list[Value]) -> View:
        return as_real(reader.inline(cond_jaxpr, test_constants + state)[0])

    def test(state: list[Value]) -> View:
        going = conditions(state)
        return graph.reduce(Opcode.OR, going, range(going.ndim))

    def body(state: list[Value]) -> list[Value]:
        following = reader.inline(body_jaxpr, body_constants + state)
        if types_of(cond_jaxpr.jaxpr.outvars)[0].ndim == 0:
            return following
        # A `vmap` inside the member has a condition for each index on the first axes.
        going = conditions(state)

        def chosen(new: View, old: View) -> View:
            return graph.select(going.broadcast(new.shape, range(going.ndim)), new, old)

        return [partwise(chosen, *pair) for pair in zip(following, state, strict=True)]

    return _loop(graph, test, body, initial)


def _scan(
    reader: Reader,
    equation: JaxprEqn,
    operands: list[Value],
    *,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    **_: object,
) -> list[Value]:
    """The state is a counter, the carry, and the stacks of results."""
    graph = reader.graph
    carry = scan_carry(equation)
    carried = carry.stop - carry.start
    initial = operands[carry] + zeros(graph, types_of(equation.outvars[carried:]))

    def test(state: list[Value]) -> View:
        return graph.map(Opcode.LT, as_real(state[0]), length)

    def step(state: list[Value]) -> list[Value]:
        counter, *state = state
        counter = as_real(counter)
        index = graph.sub(length - 1, counter) if reverse else counter
        row_of = functools.partial(indexing.row, graph, index=index)
        with_row = functools.partial(indexing.with_row, graph, index=index)
        rows = [partwise(row_of, stack) for stack in operands[carry.stop :]]
        results = reader.inline(jaxpr, operands[: carry.start] + state[:carried] + rows)
        outputs = zip(state[carried:], results[carried:], strict=True)
        stacks = [partwise(with_row, stack, row) for stack, row in outputs]
        return [graph.add(counter, 1), *results[:carried], *stacks]

    if length == 0:
        return initial
    state = [graph.constant(0, np.int32), *initial]
    final = step(state) if length == 1 else _loop(graph, test, step, state)
    return final[1:]


def _cond(
    reader: Reader,
    equation: JaxprEqn,
    operands: list[Value],
    *,
    branches: Sequence[ClosedJaxpr],
    branches_platforms: Sequence[Sequence[str] | None] | None = None,
) -> list[Value]:
    """Each branch is a loop that runs once for the lanes that take it, or not at all."""
    graph = reader.graph
    index = as_real(operands[0])
    operands = operands[1:]
    if branches_platforms:
        suits_cpu = [names is None or "cpu" in names for names in branches_platforms]
        return reader.inline(branches[suits_cpu.index(True)], operands)
    if index.literal is not None:
        return reader.inline(branches[int(index.literal)], operands)

    def is_pending(state: list[Value]) -> View:
        return as_real(state[0])

    def run(branch: ClosedJaxpr, _state: list[Value]) -> list[Value]:
        return [graph.constant(False), *reader.inline(branch, operands)]

    results = zeros(graph, types_of(equation.outvars))
    for k, branch in enumerate(branches):
        initial = [graph.map(Opcode.EQ, index, k), *results]
        body = functools.partial(run, branch)
        _, *results = _loop(graph, is_pending, body, initial, is_rare=True)
    return results


class _LinearSolveJaxprs(Protocol):
    solve: ClosedJaxpr


def _custom_linear_solve(
    reader: Reader,
    _equation: JaxprEqn,
    operands: list[Value],
    *,
    const_lengths: Sequence[int],
    jaxprs: _LinearSolveJaxprs,
) -> list[Value]:
    """The operands are the constants of four functions, of which `solve` is the third."""
    _, start, stop, constants = itertools.accumulate(const_lengths)
    return reader.inline(jaxprs.solve, operands[start:stop] + operands[constants:])


def _first_success(
    reader: Reader, equation: JaxprEqn, operands: list[Value], *, trial: AnyJaxpr
) -> list[View]:
    """The results of the first candidate whose first result is not zero, or of the last."""
    graph = reader.graph
    closure = operands[:-1]
    candidates = as_real(operands[-1])

    def should_try(state: list[View]) -> View:
        counter, outcome, *_ = state
        has_more = graph.map(Opcode.LT, counter, candidates.shape[0])
        return graph.map(Opcode.AND, has_more, graph.map(Opcode.EQ, outcome, 0))

    def try_next(state: list[View]) -> list[View]:
        counter = state[0]
        candidate = indexing.row(graph, candidates, counter)
        results = reader.inline(trial, [*closure, candidate])
        return parts_of(graph.add(counter, 1), *results)

    results = zeros(graph, types_of(equation.outvars))
    initial = parts_of(graph.constant(0, np.int32), *results)
    return graph.loop(should_try, try_next, initial)[1:]


def _on_host(
    reader: Reader,
    equation: JaxprEqn,
    operands: list[Value],
    *,
    function: Callable[..., Sequence[ArrayLike]],
) -> list[View]:
    graph = reader.graph
    arrays = [graph.contiguous(as_real(value)) for value in operands]
    results = [graph.new(v.shape, v.dtype) for v in types_of(equation.outvars)]
    callback = Callback(
        function,
        [ArrayType(view.shape, view.dtype) for view in arrays],
        [ArrayType(view.shape, view.dtype) for view in results],
    )
    # With a second entry it is a table, where a literal would be part of the code.
    handle = graph.constant([callback.handle, -1], np.int64)
    graph.append(HostCall(callback, handle, arrays, results))
    return results


def _native(
    reader: Reader,
    equation: JaxprEqn,
    operands: list[Value],
    *,
    routine: Callable[..., None],
    structure: TreeStructure,
    written: Sequence[ShapeDtypeStruct],
) -> list[View]:
    """The routine writes the results, and then its scratch arrays."""
    graph = reader.graph
    arrays = [graph.contiguous(as_real(value)) for value in operands]
    results = [graph.new(v.shape, v.dtype) for v in written]
    graph.append(NativeCall(routine, structure, arrays, results))
    return results[: len(equation.outvars)]


RULES: dict[str, Callable[..., Sequence[Value]]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "custom_linear_solve": _custom_linear_solve,
    "first_success": _first_success,
    "native": _native,
    "on_host": _on_host,
}
"""Each takes a `Reader`, the equation, a list of its operands, and its parameters."""
