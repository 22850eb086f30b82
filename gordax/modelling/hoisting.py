"""Bring a model's sums out of its scans and its own calls, where `linearize=True` can see
each summand.

A scan then returns the stacks of its summands, and they are added up after it.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import jaxprs
from ..backend.jaxprs import AnyJaxpr, Atom, Environment, live_equations, types_of
from ..unstable import ClosedJaxpr, JaxprEqn, Var
from .linearisation import applied, arrays_of, is_linear
from .messages import library_name
from .polynomial.dependence import dependent_carries, sources_in


def hoisted(program: AnyJaxpr, varies: Sequence[bool]) -> ClosedJaxpr:
    """The same function. `varies` says which operands depend on the variables."""
    types = types_of(jaxprs.opened(program).invars)
    return jax.make_jaxpr(lambda *operands: _run(program, operands, varies))(*types)


def has_hidden_sums(program: AnyJaxpr) -> bool:
    equations = live_equations(program)
    return any(v.primitive.name == "scan" or _users_callee(v) for v in equations)


def _users_callee(equation: JaxprEqn) -> AnyJaxpr | None:
    """A library's call must stay whole, to be recognised."""
    is_users = equation.primitive.name == "jit" and not library_name(equation)
    return jaxprs.callee_of(equation) if is_users else None


def _run(
    program: AnyJaxpr, operands: Sequence[Array], varies: Sequence[bool]
) -> list[Array]:
    values = arrays_of(program, operands)
    sources = sources_in(program, varies)
    for equation in live_equations(program):
        inputs = values.read(equation.invars)
        flags = list(map(bool, sources.read(equation.invars)))
        callee = _users_callee(equation)
        if any(flags) and callee is not None:
            results = _run(callee, inputs, flags)
        elif any(flags) and equation.primitive.name == "scan":
            results = _scan(equation, inputs, flags)
        else:
            results = applied(equation, inputs)
        values.write(equation.outvars, results)
    return values.read(jaxprs.opened(program).outvars)


class _Tail(NamedTuple):
    """The linear equations with which a scan's body ends."""

    equations: list[JaxprEqn]
    summands: list[Var]
    """What they read of the rest of a step."""
    totals: list[int]
    """The carries that only add up such values."""


def _scan(equation: JaxprEqn, operands: list[Array], varies: list[bool]) -> list[Array]:
    carry = jaxprs.scan_carry(equation)
    varies[carry] = dependent_carries(equation, varies)
    body = hoisted(equation.params["jaxpr"], varies)
    inputs = body.jaxpr.invars
    results = body.jaxpr.outvars
    count = carry.stop - carry.start
    tail = _tail(body, carry, varies)

    def step(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        values = arrays_of(body, [*operands[: carry.start], *state, *rows])
        values.run(applied)
        following = values.read(results[:count])
        for k in tail.totals:
            following[k] = state[k]
        return following, values.read(tail.summands)

    def sums(summands: list[Array]) -> tuple[list[Array], list[Array]]:
        unread = [jnp.zeros(v.shape, v.dtype) for v in types_of(inputs[carry.start :])]
        values = arrays_of(body, [*operands[: carry.start], *unread])
        values.write(tail.summands, summands)
        for linear in tail.equations:
            values.write(linear.outvars, applied(linear, values.read(linear.invars)))
        return values.read(results[k] for k in tail.totals), values.read(
            results[count:]
        )

    length = equation.params["length"]
    reverse = equation.params["reverse"]
    stacks = operands[carry.stop :]
    last, summands = jax.lax.scan(step, operands[carry], stacks, length, reverse)
    increments, outputs = jax.vmap(sums, axis_size=length)(summands)
    for k, increment in zip(tail.totals, increments, strict=True):
        last[k] += increment.sum(axis=0)
    return [*last, *outputs]


def _tail(body: ClosedJaxpr, carry: slice, varies: list[bool]) -> _Tail:
    jaxpr = body.jaxpr
    count = carry.stop - carry.start
    pairs = list(zip(jaxpr.invars[carry], jaxpr.outvars[:count], strict=True))
    totals = [
        k
        for k, (before, after) in enumerate(pairs)
        if varies[carry][k] and _only_accumulates(body, before, after)
    ]
    states = {
        after
        for k, (_, after) in enumerate(pairs)
        if k not in totals and isinstance(after, Var)
    }
    ends = [*(pairs[k][1] for k in totals), *jaxpr.outvars[count:]]
    sources = sources_in(body, varies)

    wanted = dict.fromkeys(jaxprs.variables_among(ends))
    equations = []
    for equation in reversed(live_equations(body)):
        result = equation.outvars[0]
        if result in wanted and result not in states and _is_sum(equation, sources):
            equations.append(equation)
            del wanted[result]
            wanted.update(dict.fromkeys(jaxprs.variables_among(equation.invars)))
    same_in_each_step = {*jaxpr.constvars, *jaxpr.invars[: carry.start]}
    same_in_each_step.update(pairs[k][0] for k in totals)
    summands = [v for v in wanted if v not in same_in_each_step]
    return _Tail(equations[::-1], summands, totals)


def _is_sum(equation: JaxprEqn, sources: Environment[jaxprs.Sources]) -> bool:
    varies = list(map(bool, sources.read(equation.invars)))
    return any(varies) and is_linear(equation, varies)


def _only_accumulates(body: ClosedJaxpr, before: Var, after: Atom) -> bool:
    """Whether `after` is `before` plus other values, and nothing else reads that total."""
    readers: dict[Var, list[JaxprEqn | None]] = collections.defaultdict(list)
    for equation in live_equations(body):
        for value in jaxprs.variables_among(equation.invars):
            readers[value].append(equation)
    for value in jaxprs.variables_among(body.jaxpr.outvars):
        readers[value].append(None)

    total = before
    while len(readers[total]) == 1 and (reader := readers[total][0]) is not None:
        name = reader.primitive.name
        is_added = name == "add" or (name == "sub" and reader.invars[0] is total)
        if not (is_added or name == "convert_element_type"):
            return False
        (total,) = reader.outvars
    return total is after and total is not before and readers[total] == [None]
