"""From a jaxpr to a graph: calls are opened, and all control flow becomes `while`."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ....unstable import enable_x64
from ..runtime.callbacks import Callback
from . import algebra, complexes, convolution, elementwise, indexing, moves, ordering
from .builder import Graph, Op
from .views import Pair, Unsupported, Value, View, parts_of, partwise, regrouped

_TYPES = frozenset(map(np.dtype, "?bBhHiIqQfdFD"))
_CALLS = frozenset(
    """jit pjit closed_call core_call custom_jvp_call custom_vjp_call custom_vmap_call
    checkpoint remat remat2 composite linear_call gordax_with_x64""".split()
)
_IDENTITIES = frozenset(
    """copy copy_p stop_gradient optimization_barrier name device_put nonbatchable
    nondifferentiable nondifferentiable_backward reshard sharding_constraint stage""".split()
)
_ARRAY_RULES = {
    **elementwise.RULES,
    **moves.RULES,
    **indexing.RULES,
    **ordering.RULES,
    **algebra.RULES,
    **convolution.RULES,
}


def checked_type(aval: Any) -> np.dtype:
    """The tangent of an integer has no values, and is held as a Boolean."""
    if (dtype := getattr(aval, "dtype", None)) == jax.dtypes.float0:
        return np.dtype(bool)
    if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
        raise Unsupported(f"the type {aval}")
    return dtype


def is_void(aval: Any) -> bool:
    return 0 in aval.shape or aval.dtype == jax.dtypes.float0


def constant(graph: Graph, value: Any, aval: Any) -> Value:
    dtype = checked_type(aval)
    if isinstance(value, jax.core.Tracer):  # pyright: ignore
        raise Unsupported("a constant that is traced")
    array: Any = np.asarray(0 if aval.dtype != dtype else value).astype(
        dtype, copy=False
    )
    if dtype.kind == "c":
        parts = graph.constant(array.real), graph.constant(array.imag)
        return Pair(*(part.broadcast(aval.shape) for part in parts))
    return graph.constant(array).broadcast(aval.shape)


def read(graph: Graph, program: Any, operands: Sequence[Value]) -> list[Any]:
    """Add a jaxpr, open or closed, to the graph."""
    jaxpr = getattr(program, "jaxpr", program)
    known: dict[Any, Value] = dict(zip(jaxpr.invars, operands, strict=True))
    for variable, value in zip(
        jaxpr.constvars, getattr(program, "consts", ()), strict=True
    ):
        known[variable] = constant(graph, value, variable.aval)

    def value_of(atom: Any) -> Value:
        return (
            constant(graph, atom.val, atom.aval)
            if type(atom) is Literal
            else known[atom]
        )

    for equation in jaxpr.eqns:
        results = _applied(
            graph, equation, [value_of(atom) for atom in equation.invars]
        )
        results = [results] if isinstance(results, View | Pair) else results
        for variable, result in zip(equation.outvars, results, strict=True):
            aval: Any = variable.aval
            # A later JAX may give a primitive a meaning that its rule does not know.
            if (result.shape, result.dtype) != (aval.shape, checked_type(aval)):
                raise Unsupported(f"{equation.primitive.name} with the result {aval}")
            known[variable] = result
    return [value_of(atom) for atom in jaxpr.outvars]


def _applied(graph: Graph, equation: JaxprEqn, operands: list[Value]) -> Any:
    name = equation.primitive.name
    parameters = equation.params
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    is_complex = any(checked_type(aval).kind == "c" for aval in avals)
    if equation.effects and name not in _CALLS:
        raise Unsupported(f"the effects of {name}")
    if name in ("empty", "empty2", "platform_index") or all(map(is_void, avals)):
        return [constant(graph, 0, aval) for aval in avals]
    if name in _IDENTITIES:
        return operands
    if name in _CALLS:
        callee = next(
            parameters[k]
            for k in ("jaxpr", "call_jaxpr", "call", "callee", "program")
            if k in parameters
        )
        return read(graph, callee, operands)
    if is_composite := name == "gordax_composite":
        name = parameters["name"]
        parameters = dict(parameters["attributes"])
    if name in _CONTROL:
        return _CONTROL[name](graph, operands, avals, **parameters)
    is_complex = is_complex or any(type(operand) is Pair for operand in operands)
    if rule := (complexes.RULES if is_complex else _ARRAY_RULES).get(name):
        return rule(graph, *operands, **parameters)
    if is_composite:
        return _expanded(graph, equation, equation.primitive.impl, operands)
    if name == "call_hi_primitive":
        return _expanded(graph, equation, equation.primitive.to_lojax, operands)
    raise Unsupported(f"the primitive {name}" + " on complex numbers" * is_complex)


def _expanded(
    graph: Graph,
    equation: JaxprEqn,
    function: Callable[..., Any],
    operands: list[Value],
) -> list[Value]:
    """An equation that stands for a function of other primitives."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    results: list[Any] = [variable.aval for variable in equation.outvars]
    is_wide = any(aval.dtype.char in "dDlqLQ" for aval in avals + results)
    with enable_x64(True) if is_wide else contextlib.nullcontext():
        program = jax.make_jaxpr(functools.partial(function, **equation.params))(*avals)
    return read(graph, program, operands)


def _loop(
    graph: Graph,
    test: Callable[[list[Any]], View],
    body: Callable[[list[Any]], Sequence[Value]],
    start: Sequence[Value],
    rare: bool = False,
) -> list[Any]:
    """`Graph.loop`, for a state that may be complex."""
    ends = graph.loop(
        lambda state: test(regrouped(state, start)),
        lambda state: parts_of(*body(regrouped(state, start))),
        parts_of(*start),
        rare,
    )
    return regrouped(ends, start)


def _while(
    graph: Graph, operands: list[Value], avals: Any, **given: Any
) -> list[Value]:
    first = given["cond_nconsts"]
    second = first + given["body_nconsts"]

    def test(state: list[Value]) -> View:
        (going,) = read(graph, given["cond_jaxpr"], operands[:first] + state)
        return graph.reduce("or", going, range(going.ndim))

    def body(state: list[Value]) -> list[Value]:
        moved = read(graph, given["body_jaxpr"], operands[first:second] + state)
        if not given["cond_jaxpr"].out_avals[0].shape:
            return moved
        # A `vmap` inside the member has a test for each place on the first axes.
        (going,) = read(graph, given["cond_jaxpr"], operands[:first] + state)

        def chosen(new: View, old: View) -> View:
            return graph.map(
                "select", going.broadcast(new.shape, range(going.ndim)), new, old
            )

        return [partwise(chosen, *pair) for pair in zip(moved, state, strict=True)]

    return _loop(graph, test, body, operands[second:])


def _scan(
    graph: Graph,
    operands: list[Value],
    avals: Any,
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    **_: Any,
) -> list[Value]:
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    inner = getattr(jaxpr, "jaxpr", jaxpr)
    count = unstacked(operands, inner.invars)
    carried = unstacked(avals, inner.outvars)
    start = operands[count - carried : count] + [
        constant(graph, 0, v) for v in avals[carried:]
    ]

    def step(state: list[Any]) -> list[Value]:
        k, *state = state
        place = graph.map("sub", length - 1, k) if reverse else k
        rows = [
            partwise(lambda v: indexing.row(graph, v, place), x)
            for x in operands[count:]
        ]
        results = read(
            graph, jaxpr, operands[: count - carried] + state[:carried] + rows
        )
        stacks = [
            partwise(lambda stack, v: indexing.with_row(graph, stack, place, v), *pair)
            for pair in zip(state[carried:], results[carried:], strict=True)
        ]
        return [graph.map("add", k, 1), *results[:carried], *stacks]

    state = [graph.constant(0, np.int32), *start]
    if length <= 1:
        return step(state)[1:] if length else start
    return _loop(graph, lambda state: graph.map("lt", state[0], length), step, state)[
        1:
    ]


def _cond(
    graph: Graph,
    operands: list[Any],
    avals: Any,
    *,
    branches: Any,
    branches_platforms: Any = None,
) -> list[Value]:
    """Each branch is a loop that runs once for the lanes that take it, or not at all."""
    which, *operands = operands
    if branches_platforms:
        suits = [own is None or "cpu" in own for own in branches_platforms]
        return read(graph, branches[suits.index(True)], operands)
    if which.literal is not None:
        return read(graph, branches[which.literal], operands)
    results = [constant(graph, 0, aval) for aval in avals]
    done = graph.constant(False)
    for k, branch in enumerate(branches):

        def body(_: Any, branch: Any = branch) -> list[Value]:
            return [done, *read(graph, branch, operands)]

        start = [graph.map("eq", which, k), *results]
        results = _loop(graph, lambda state: state[0], body, start, rare=True)[1:]
    return results


def _linear_solve(
    graph: Graph, operands: list[Value], avals: Any, *, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    ends = list(itertools.accumulate(const_lengths))
    return read(graph, jaxprs.solve, operands[ends[1] : ends[2]] + operands[ends[3] :])


def _first_success(
    graph: Graph, operands: list[Any], avals: Any, *, trial: Any
) -> list[Value]:
    """The results of the first candidate whose first result is not zero, or of the last."""
    *fixed, candidates = operands

    def is_failing(state: list[View]) -> View:
        left = graph.map("lt", state[0], candidates.shape[0])
        return graph.map("and", left, graph.map("eq", state[1], 0))

    def attempt(state: list[View]) -> list[View]:
        results = read(
            graph, trial, [*fixed, indexing.row(graph, candidates, state[0])]
        )
        return [graph.map("add", state[0], 1), *results]

    start = [graph.constant(0, np.int32), *(constant(graph, 0, aval) for aval in avals)]
    return _loop(graph, is_failing, attempt, start)[1:]


def _on_host(
    graph: Graph, operands: list[Any], avals: Any, *, function: Any
) -> list[View]:
    reads = [graph.contiguous(view) for view in operands]
    writes = [graph.new(aval.shape, aval.dtype) for aval in avals]
    callback = Callback(
        function, [(v.shape, v.dtype) for v in (*reads, *writes)], len(reads)
    )
    # As data, the handle leaves the machine code the same for every function.
    handle = graph.constant([callback.handle, -1], np.int64)
    graph.append(Op("host", [handle, *reads], writes, callback))
    return writes


_CONTROL: dict[str, Callable[..., Any]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "first_success": _first_success,
    "on_host": _on_host,
}
