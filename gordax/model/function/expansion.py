"""Trace a model, and expand its cost and its constraints as polynomials."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.precision import own_settings
from ...trees import advance
from .messages import not_polynomial
from .polynomial import Coefficients, Columns, Interpreter, Nonlinear, Term
from .polynomial.values import placed
from .tracing import Function, called, fault, named, variable_types


class Expansion(NamedTuple):
    """A model whose arrays have become terms."""

    variables: Any
    """With the shape and the type of each."""
    cost: Term
    constraints: Any
    """The user's pytree of `Constraint`s, whose fields are terms."""
    columns: Columns
    dtype: np.dtype
    value: Callable[[Sequence[Array]], Array]
    """The cost, as a function of the variables' leaves."""

    def quadratic(self) -> tuple[Coefficients, Any]:
        """`P` and `c`."""
        n, row = self.columns.variables, self.cost.coefficients
        own, half = row.where(row.columns < n), Coefficients.empty(n)
        products = _used(self.columns, row)
        if products:
            left, right = (
                Coefficients.stacked([v[k] for v in products]) for k in (1, 2)
            )
            half = (left.T @ right).with_height(n)
        return half + half.T.with_height(n), placed(own.values, own.columns, n)


def expanded(fn: Function, variables: Any, args: Any, linearize: bool) -> Expansion:
    """Raises `ValueError` unless the cost is quadratic, and the constraints are affine."""
    types, (point, structure) = variable_types(variables), jax.tree.flatten(variables)
    model = functools.partial(called, fn, structure, args)
    starts = np.cumsum([0, *(leaf.size for leaf in types)]).tolist()
    inputs = [
        Term(np.zeros(leaf.shape, leaf.dtype), Coefficients.identity(leaf.size, start))
        for leaf, start in zip(types, starts, strict=False)
    ]
    interpreter = Interpreter(starts[-1])
    columns, function = interpreter.columns, _results(model, [0])
    with own_settings():
        program, outputs = jax.make_jaxpr(model, return_shape=True)(*types)
        interpreter.marks_stop_gradient = linearize
        terms = interpreter.run(program, inputs)
        interpreter.marks_stop_gradient = False
        rows = (_beyond_affine(columns, term.coefficients) for term in terms[1:])
        wanted = [k for k, cause in enumerate(rows, 1) if cause]
        if linearize:
            point = [jnp.asarray(v, t.dtype) for v, t in zip(point, types, strict=True)]
        if linearize and wanted:
            affine = jax.make_jaxpr(_first_order(_results(model, wanted), point))(
                *types
            )
            for k, term in zip(wanted, interpreter.run(affine, inputs), strict=True):
                terms[k] = term
        if linearize and _beyond_quadratic(columns, terms[0]):
            function = _second_order(function, point)
            terms[:1] = interpreter.run(jax.make_jaxpr(function)(*types), inputs)
    cost, constraints = jax.tree.structure(outputs).unflatten(terms)
    if cause := _beyond_quadratic(columns, cost):
        raise not_polynomial("The cost", "quadratic", cause.calls, linearize)
    for name, constraint in named(constraints):
        _check(name, constraint, columns, linearize)

    def value(leaves: Sequence[Array]) -> Array:
        pairs = zip(leaves, types, strict=True)
        with own_settings():
            return function(*(v.astype(leaf.dtype) for v, leaf in pairs))[0]

    given = (v.dtype for v in (*types, *program.out_avals) if not v.weak_type)
    dtype = np.result_type(*(v for v in given if v.kind == "f"))
    return Expansion(
        structure.unflatten(types), cost, constraints, columns, dtype, value
    )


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


def _beyond_affine(columns: Columns, matrix: Coefficients) -> Nonlinear | None:
    """The last operation that keeps the rows from being affine."""
    last = matrix.columns.max(initial=-1)
    return columns.cause(last) if last >= columns.variables else None


def _beyond_quadratic(columns: Columns, cost: Term) -> Nonlinear | None:
    for made, *factors in _used(columns, cost.coefficients):
        if made.factors is None:
            return made
        for factor in factors:
            if inner := _beyond_affine(columns, factor):
                return inner if inner.factors is None else made
    return None


def _used(columns: Columns, row: Coefficients) -> list[tuple[Any, ...]]:
    """Each nonlinear operation that the row has entries for, with the factors of those
    products. The row's weights are in the first."""
    found = []
    for made in columns.nonlinear:
        start, stop = np.searchsorted(row.columns, [made.first, made.first + made.size])
        if start < stop and made.factors is None:
            found.append((made,))
        elif start < stop and made.factors is not None:
            left, right = (
                v.take(row.columns[start:stop] - made.first) for v in made.factors
            )
            weights = row.values[start:stop]
            found.append((made, left.mapped(lambda v, w: v * w, weights), right))
    return found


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
            if cause := _beyond_affine(columns, term.coefficients):
                subject = f"Constraint {name!r}"
                raise not_polynomial(subject, "affine", cause.calls, linearize)
