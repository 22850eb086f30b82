"""Trace a model, and expand its cost and its constraints as polynomials."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.precision import own_settings
from ..trees import advance
from .added import Settled, settled
from .messages import not_polynomial
from .polynomial import Coefficients, Columns, Interpreter, Nonlinear, Term
from .tracing import Function, called, fault, named, variable_types


class Expansion(NamedTuple):
    """A model whose arrays have become terms."""

    variables: Any
    """With the shape and the type of each."""
    constraints: Any
    """The user's pytree of `Constraint`s, whose fields are terms."""
    settled: Settled
    dtype: np.dtype
    value: Callable[[Sequence[Array]], Array]
    """The cost, as a function of the variables' leaves."""


def expanded(fn: Function, variables: Any, args: Any, linearize: bool) -> Expansion:
    """Raises `ValueError` unless the cost is quadratic, and the constraints are affine."""
    types = variable_types(variables)
    leaves, structure = jax.tree.flatten(variables)
    model = functools.partial(called, fn, structure, args)
    point = None
    if linearize:
        point = [jnp.asarray(v, t.dtype) for v, t in zip(leaves, types, strict=True)]
    with own_settings():
        program, outputs = jax.make_jaxpr(model, return_shape=True)(*types)
        expand = functools.partial(_expanded, model, program, outputs, types, point)
        found = expand(lifts=True) or expand(lifts=False)
    assert found is not None
    constraints, final, function = found

    def value(leaves: Sequence[Array]) -> Array:
        pairs = zip(leaves, types, strict=True)
        with own_settings():
            return function(*(v.astype(leaf.dtype) for v, leaf in pairs))[0]

    avals: list[Any] = [*types, *program.out_avals]
    given = (v.dtype for v in avals if not v.weak_type)
    dtype = np.result_type(*(v for v in given if v.kind == "f"))
    return Expansion(structure.unflatten(types), constraints, final, dtype, value)


def _expanded(
    model: Function,
    program: Any,
    outputs: Any,
    types: list[jax.ShapeDtypeStruct],
    point: list[Array] | None,
    lifts: bool,
) -> tuple[Any, Settled, Function] | None:
    """The constraints, the cost in its final variables, and the cost as a function.

    `point` is where to linearise. The result is `None` if the cost allows no added variables.
    """
    starts = np.cumsum([0, *(leaf.size for leaf in types)]).tolist()
    inputs = [
        Term(np.zeros(leaf.shape, leaf.dtype), Coefficients.identity(leaf.size, start))
        for leaf, start in zip(types, starts, strict=False)
    ]
    interpreter = Interpreter(starts[-1], lifts)
    columns = interpreter.columns
    linearize = point is not None
    interpreter.marks_stop_gradient = linearize
    terms = interpreter.run(program, inputs)
    interpreter.marks_stop_gradient = False

    def run(function: Function) -> list[Term]:
        return interpreter.run(jax.make_jaxpr(function)(*types), inputs)

    function = _results(model, [0])
    if point is not None:
        places = range(1, len(terms))
        wanted = [k for k in places if not columns.is_affine(terms[k].coefficients)]
        affine = run(_first_order(_results(model, wanted), point)) if wanted else []
        for k, term in zip(wanted, affine, strict=True):
            terms[k] = term
        if _beyond_quadratic(columns, terms[0]):
            function = _second_order(function, point)
            terms[:1] = run(function)

    structure = jax.tree.structure(outputs)
    cost, constraints = structure.unflatten(terms)
    if cause := _beyond_quadratic(columns, cost):
        raise not_polynomial("The cost", "quadratic", cause.calls, linearize)
    for name, constraint in named(constraints):
        _check(name, constraint, columns, linearize)
    final = settled(columns, cost, [term.coefficients for term in terms[1:]])
    if final is None:
        return None
    renumbered = [
        Term(v.constant, v.linear and v.linear.renumbered(final.places), v.support)
        for v in terms[1:]
    ]
    return structure.unflatten([cost, *renumbered])[1], final, function


def _results(model: Function, places: list[int]) -> Function:
    """Some leaves of what the model returns. The cost is the first."""

    def picked(*variables: Array) -> list[Array]:
        leaves = jax.tree.leaves(model(*variables))
        return [leaves[k] for k in places]

    return picked


def _first_order(function: Function, point: list[Array]) -> Function:
    def expansion(*variables: Array) -> list[Array]:
        step = advance(list(variables), -1.0, point)
        return jax.tree.map(jnp.add, *jax.jvp(function, point, step))

    return expansion


def _second_order(function: Function, point: list[Array]) -> Function:
    def expansion(*variables: Array) -> list[Array]:
        step = advance(list(variables), -1.0, point)
        both = jax.value_and_grad(lambda v: function(*v)[0])
        (value, _), (change, bends) = jax.jvp(both, [point], [step])
        return [value + change + sum(map(jnp.vdot, step, bends)) / 2]

    return expansion


def _beyond_quadratic(columns: Columns, cost: Term) -> Nonlinear | None:
    for made, factors in columns.products_in(cost.coefficients):
        if not factors:
            return made
        for factor in factors:
            if inner := columns.beyond_affine(factor):
                return inner if inner.factors is None else made
    return None


def _check(name: str, constraint: Any, columns: Columns, linearize: bool) -> None:
    for field in dataclasses.fields(constraint):
        given = getattr(constraint, field.name)
        for term in given if field.name == "parameters" else [given]:
            if not isinstance(term, Term):
                continue
            if term.varies and field.name in ("penalty", "parameters"):
                what = "a penalty" if field.name == "penalty" else "a cone"
                raise fault(
                    name, constraint, f"has {what} that depends on the variables."
                )
            if cause := columns.beyond_affine(term.coefficients):
                subject = f"Constraint {name!r}"
                raise not_polynomial(subject, "affine", cause.calls, linearize)
