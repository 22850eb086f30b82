"""Trace a model, and expand its cost and its constraints as polynomials."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.flat import Flat, TreeStructure
from ..backend.jaxprs import types_of
from ..backend.precision import own_settings
from ..trees import advance
from ..unstable import ClosedJaxpr
from .added import FinalModel, in_final_variables
from .constraints import Constraint
from .messages import not_polynomial
from .polynomial import Coefficients, Columns, Interpreter, Nonlinear, Term
from .tracing import Model, called, fault, named, variable_types


class Expansion(NamedTuple):
    """A model whose arrays have become terms."""

    variables: PyTree[jax.ShapeDtypeStruct]
    constraints: PyTree[Constraint[Term]]
    final: FinalModel
    dtype: np.dtype
    value: Callable[[Sequence[Array]], Array]
    """The cost, as a function of the variables' leaves."""


class _Traced(NamedTuple):
    """A model as a function of its variables' leaves."""

    function: Model
    types: list[jax.ShapeDtypeStruct]
    program: ClosedJaxpr
    outputs: TreeStructure
    """The structure of the cost and the constraints."""


class _Polynomials(NamedTuple):
    constraints: PyTree[Constraint[Term]]
    final: FinalModel
    cost_function: Flat
    """The model's own, or its Taylor expansion."""


def expanded(fn: Model, variables: PyTree, args: PyTree, linearize: bool) -> Expansion:
    """Raises `ValueError` unless the cost is quadratic, and the constraints are affine."""
    types = variable_types(variables)
    leaves, structure = jax.tree.flatten(variables)
    function = functools.partial(called, fn, structure, args)
    point = None
    if linearize:
        point = [jnp.asarray(v, t.dtype) for v, t in zip(leaves, types, strict=True)]
    with own_settings():
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*types)
        model = _Traced(function, types, program, jax.tree.structure(outputs))
        polynomials = _polynomials(model, point, lifts=True)
        if polynomials is None:
            polynomials = _polynomials(model, point, lifts=False)
    assert polynomials is not None
    constraints, final, cost_function = polynomials

    def value(leaves: Sequence[Array]) -> Array:
        pairs = zip(leaves, types, strict=True)
        with own_settings():
            return cost_function(*(leaf.astype(aval.dtype) for leaf, aval in pairs))[0]

    return Expansion(
        structure.unflatten(types), constraints, final, _dtype(model), value
    )


def _dtype(model: _Traced) -> np.dtype:
    """The widest float among the variables and the results. Weak types do not count."""
    types = [*model.types, *types_of(model.program.jaxpr.outvars)]
    floats = (v.dtype for v in types if not v.weak_type and v.dtype.kind == "f")
    return np.result_type(*floats)


def _polynomials(
    model: _Traced, point: list[Array] | None, lifts: bool
) -> _Polynomials | None:
    """`point` is where to linearise. `None` if the cost allows no added variables."""
    inputs = _variable_terms(model.types)
    interpreter = Interpreter(sum(term.size for term in inputs), lifts)
    columns = interpreter.columns
    linearize = point is not None
    interpreter.marks_stop_gradient = linearize
    terms = interpreter.run(model.program, inputs)
    interpreter.marks_stop_gradient = False

    def expand(function: Flat) -> list[Term]:
        return interpreter.run(jax.make_jaxpr(function)(*model.types), inputs)

    cost_function = _results(model.function, [0])
    if point is not None:
        curved = [
            k
            for k in range(1, len(terms))
            if not columns.is_affine(terms[k].coefficients)
        ]
        if curved:
            tangents = expand(_first_order(_results(model.function, curved), point))
            for k, term in zip(curved, tangents, strict=True):
                terms[k] = term
        if _beyond_quadratic(columns, terms[0]):
            cost_function = _second_order(cost_function, point)
            (terms[0],) = expand(cost_function)

    cost, constraints = model.outputs.unflatten(terms)
    _check(columns, cost, constraints, linearize)
    leaves = terms[1:]
    final = in_final_variables(columns, cost, [term.coefficients for term in leaves])
    if final is None:
        return None
    leaves = [_renumbered(term, final) for term in leaves]
    _, constraints = model.outputs.unflatten([cost, *leaves])
    return _Polynomials(constraints, final, cost_function)


def _variable_terms(types: Sequence[jax.ShapeDtypeStruct]) -> list[Term]:
    terms = []
    first_column = 0
    for aval in types:
        linear = Coefficients.identity(aval.size, first_column)
        terms.append(Term(np.zeros(aval.shape, aval.dtype), linear))
        first_column += aval.size
    return terms


def _renumbered(term: Term, final: FinalModel) -> Term:
    linear = None if term.linear is None else term.linear.renumbered(final.places)
    return Term(term.constant, linear, term.support)


def _results(model: Model, places: list[int]) -> Flat:
    """Some leaves of what the model returns. The cost is the first."""

    def picked(*variables: Array) -> list[Array]:
        leaves = jax.tree.leaves(model(*variables))
        return [leaves[k] for k in places]

    return picked


def _first_order(function: Flat, point: list[Array]) -> Flat:
    def expansion(*variables: Array) -> list[Array]:
        step = advance(list(variables), -1.0, point)
        return jax.tree.map(jnp.add, *jax.jvp(function, point, step))

    return expansion


def _second_order(function: Flat, point: list[Array]) -> Flat:
    def expansion(*variables: Array) -> list[Array]:
        step = advance(list(variables), -1.0, point)
        value_and_gradient = jax.value_and_grad(lambda v: function(*v)[0])
        (value, _), (change, hessian_step) = jax.jvp(
            value_and_gradient, [point], [step]
        )
        return [value + change + sum(map(jnp.vdot, step, hessian_step)) / 2]

    return expansion


def _beyond_quadratic(columns: Columns, cost: Term) -> Nonlinear | None:
    for operation, factors in columns.products_in(cost.coefficients):
        if not factors:
            return operation
        for factor in factors:
            if inner := columns.beyond_affine(factor):
                return inner if inner.factors is None else operation
    return None


def _check(
    columns: Columns, cost: Term, constraints: PyTree[Constraint[Term]], linearize: bool
) -> None:
    if cause := _beyond_quadratic(columns, cost):
        raise not_polynomial("The cost", "quadratic", cause.calls, linearize)
    for name, constraint in named(constraints):
        _check_constraint(columns, name, constraint, linearize)


def _check_constraint(
    columns: Columns, name: str, constraint: Constraint[Term], linearize: bool
) -> None:
    def require_affine(*terms: Term | None) -> None:
        for term in terms:
            if term is not None and (cause := columns.beyond_affine(term.coefficients)):
                subject = f"Constraint {name!r}"
                raise not_polynomial(subject, "affine", cause.calls, linearize)

    def require_data(what: str, *terms: Term | None) -> None:
        if any(term is not None and term.varies for term in terms):
            raise fault(name, constraint, f"has {what} that depends on the variables.")

    require_affine(constraint.value)
    require_data("a penalty", constraint.penalty)
    require_affine(constraint.lower, constraint.upper, constraint.matrix)
    require_data("a cone", *constraint.parameters)
