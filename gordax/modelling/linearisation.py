"""`linearize=True`: keep the summands that are convex, and expand the rest."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.jaxprs import AnyJaxpr, Environment, live_equations, variables_among
from ..trees import advance
from ..unstable import ClosedJaxpr, JaxprEqn, Var, source_of
from .polynomial import Term
from .polynomial.constants import evaluated

Function = Callable[[list[Array]], list[Array]]
"""Of the variables' leaves."""
Expansion = Callable[[Function, list[Array], list[Array]], list[Array]]
"""A function's Taylor polynomial at a point, for a step from it."""

_SUMS = frozenset(
    """add add_any sub neg reduce_sum broadcast_in_dim convert_element_type reshape squeeze
    transpose concatenate pvary""".split()
)
"""Primitives that are linear in all their operands together."""


class Summands(NamedTuple):
    """A result of a jaxpr, as a linear function of some of its values."""

    result: Var
    sums: list[JaxprEqn]
    """The equations that lead from those values to the result, in their order."""
    kept: list[Var]
    """The values that are convex where they stand."""


def summands(
    program: ClosedJaxpr,
    terms: Environment[Term],
    result: Var,
    is_kept: Callable[[Term], bool],
) -> Summands:
    """Go back from the result through sums and multiples, as far as is needed."""
    wanted = {result}
    sums = []
    kept = []
    for equation in reversed(live_equations(program)):
        for value in wanted.intersection(equation.outvars):
            if is_kept(terms[value]):
                kept.append(value)
            elif terms[value].varies and is_linear(
                equation, [term.varies for term in terms.read(equation.invars)]
            ):
                sums.append(equation)
                wanted.update(variables_among(equation.invars))
    return Summands(result, sums[::-1], kept)


def partly_expanded(
    program: ClosedJaxpr,
    parts: Sequence[Summands],
    expansion: Expansion,
    point: list[Array],
) -> Callable[..., list[Array]]:
    """Each result, with all but its kept summands expanded at the point."""

    def rest(variables: Sequence[Array]) -> list[Array]:
        values = _values(program, variables)
        return [
            _summed(values, part, [jnp.zeros_like(values[v]) for v in part.kept])
            for part in parts
        ]

    def results(*variables: Array) -> list[Array]:
        step = advance(list(variables), -1.0, point)
        totals = expansion(rest, point, step)
        if not any(part.kept for part in parts):
            return totals
        exact = _values(program, variables)
        at_point = _values(program, point)
        pairs = zip(totals, parts, strict=True)
        return [
            total + _kept_part(at_point, part, exact.read(part.kept))
            for total, part in pairs
        ]

    return results


def first_order(
    function: Function, point: list[Array], step: list[Array]
) -> list[Array]:
    return jax.tree.map(jnp.add, *jax.jvp(function, [point], [step]))


def second_order(
    function: Function, point: list[Array], step: list[Array]
) -> list[Array]:
    """For a function with one result, which is a number."""
    value_and_gradient = jax.value_and_grad(lambda variables: function(variables)[0])
    (value, _), (change, hessian_step) = jax.jvp(value_and_gradient, [point], [step])
    return [value + change + sum(map(jnp.vdot, step, hessian_step)) / 2]


def is_linear(equation: JaxprEqn, varies: list[bool]) -> bool:
    """In those operands that vary."""
    name = equation.primitive.name
    if name in ("mul", "dot_general"):
        return sum(varies) == 1
    return name in _SUMS or (name == "div" and varies == [True, False])


def applied(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    with source_of(equation):
        return list(map(jnp.asarray, evaluated(equation, operands)))


def arrays_of(program: AnyJaxpr, operands: Sequence[Array]) -> Environment[Array]:
    return Environment(
        program, operands, lambda value, aval: jnp.asarray(value, aval.dtype)
    )


def _values(program: ClosedJaxpr, variables: Sequence[Array]) -> Environment[Array]:
    values = arrays_of(program, variables)
    for equation in live_equations(program):
        values.write(equation.outvars, applied(equation, values.read(equation.invars)))
    return values


def _summed(values: Environment[Array], part: Summands, kept: Sequence[Array]) -> Array:
    """The result, if its sums read these in place of the kept values."""
    changed = dict(zip(part.kept, kept, strict=True))
    if not changed:
        return values[part.result]
    for equation in part.sums:
        operands = [
            changed.get(atom, values[atom]) if isinstance(atom, Var) else values[atom]
            for atom in equation.invars
        ]
        changed.update(zip(equation.outvars, applied(equation, operands), strict=True))
    return changed[part.result]


def _kept_part(
    values: Environment[Array], part: Summands, kept: list[Array]
) -> Array | float:
    """What the kept values add to the result, which is linear in them."""
    if not kept:
        return 0.0
    zeros = list(map(jnp.zeros_like, kept))
    _, added = jax.jvp(lambda kept: _summed(values, part, kept), [zeros], [kept])
    return added
