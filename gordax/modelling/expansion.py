"""Trace a model, and write it with a quadratic cost and affine constraints."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.flat import TreeStructure
from ..backend.jaxprs import Environment, types_of
from ..backend.precision import own_settings
from ..backend.sharding import made_to_vary, varying_axes
from ..shapes import Indices
from ..unstable import ClosedJaxpr, Var
from .added import FinalModel, in_final_variables
from .atoms import Curvature
from .constraints import Constraint, is_constraint
from .discipline import Fault, NotConvexError
from .epigraphs import Added, Epigraphs
from .hoisting import has_hidden_sums, hoisted
from .linearisation import (
    Summands,
    first_order,
    partly_expanded,
    second_order,
    summands,
)
from .messages import Place
from .omitted import Omissions
from .polynomial import Coefficients, Term
from .polynomial.values import is_constant
from .recognition import Reader
from .tracing import Model, called, fault, named
from .variables import Variable, is_leaf, variables_of


class Expansion(NamedTuple):
    """A model whose arrays have become terms."""

    variables: list[Variable]
    structure: TreeStructure
    """That of the user's variables."""
    constraints: PyTree[Constraint[Term]]
    added: list[Added]
    """The constraints of its atoms' graphs."""
    faults: list[Fault]
    final: FinalModel
    omissions: Omissions | None
    dtype: np.dtype
    cost: Callable[[Sequence[Array]], Array]
    """As a function of the variables' numbers: the model's own, or its Taylor expansion."""


class _Traced(NamedTuple):
    """A model as a function of its variables' numbers."""

    types: list[jax.ShapeDtypeStruct]
    program: ClosedJaxpr
    outputs: TreeStructure
    """The structure of the cost and the constraints."""
    cost_place: Place
    point: list[Array] | None
    """Where to linearise, if at all."""


class _Terms(NamedTuple):
    cost: Term
    constraints: PyTree[Constraint[Term]]
    cost_function: Callable[..., list[Array]] | None
    """Its Taylor expansion, if it needs one."""


class _Conic(NamedTuple):
    terms: _Terms
    epigraphs: Epigraphs
    final: FinalModel
    omissions: Omissions | None


def expanded(
    fn: Model, variables: PyTree, args: PyTree, linearize: bool, sense: int
) -> Expansion:
    """Raises `ValueError` unless the model is convex. `sense` is −1 to maximise."""
    described = variables_of(variables)
    leaves, structure = jax.tree.flatten(variables, is_leaf)
    types = [variable.numbers for variable in described]

    def function(*numbers: Array) -> tuple[Array, PyTree]:
        values = structure.unflatten(map(Variable.value, described, numbers))
        cost, constraints = called(fn, values, args)
        return cost if sense > 0 else -cost, constraints

    point = list(map(Variable.numbers_of, described, leaves)) if linearize else None
    with own_settings():
        model = _traced(function, types, Place.of_cost(sense, linearize), point)
        # Added variables can hide that a cost is convex. They are then done without.
        expansion = _conic(model, lifts=True) or _conic(model, lifts=False)
    assert expansion is not None
    terms, epigraphs, final, omissions = expansion

    def cost(numbers: Sequence[Array]) -> Array:
        pairs = zip(numbers, types, strict=True)
        typed = [v.reshape(aval.shape).astype(aval.dtype) for v, aval in pairs]
        with own_settings():
            return (terms.cost_function or function)(*typed)[0]

    added = [
        v._replace(constraint=_renumbered(v.constraint, final)) for v in epigraphs.added
    ]
    return Expansion(
        variables=described,
        structure=structure,
        constraints=_renumbered(terms.constraints, final),
        added=added,
        faults=epigraphs.faults,
        final=final,
        omissions=omissions,
        dtype=_dtype(model),
        cost=cost,
    )


def _traced(
    function: Callable[..., tuple[Array, PyTree]],
    types: list[jax.ShapeDtypeStruct],
    place: Place,
    point: list[Array] | None,
) -> _Traced:
    """Under `shard_map`, a model to linearise gets variables that vary wherever its data or
    its point do. A gradient in other variables would be a sum over the devices."""
    program, outputs = jax.make_jaxpr(function, return_shape=True)(*types)
    if point is not None and (axes := varying_axes([*point, *program.consts])):
        point = [made_to_vary(leaf, axes) for leaf in point]
        program = jax.make_jaxpr(
            lambda *numbers: function(*(made_to_vary(v, axes) for v in numbers))
        )(*types)
    if point is not None and has_hidden_sums(program):
        program = hoisted(program, [True] * len(types))
    return _Traced(types, program, jax.tree.structure(outputs), place, point)


def _dtype(model: _Traced) -> np.dtype:
    """The widest float among the variables and the results. Weak types do not count."""
    types = [*model.types, *types_of(model.program.jaxpr.outvars)]
    floats = (v.dtype for v in types if not v.weak_type and v.dtype.kind == "f")
    return np.result_type(*floats)


def _conic(model: _Traced, lifts: bool) -> _Conic | None:
    """`None` if the cost allows no added variables."""
    inputs = _variable_terms(model.types)
    reader = Reader(sum(term.size for term in inputs), lifts)
    cost, constraints, cost_function = _terms(reader, model, inputs)

    epigraphs = Epigraphs(reader, model.cost_place, _nonnegative_variables(constraints))
    epigraphs.read_cost(cost)
    linear = [
        _read_constraint(epigraphs, name, constraint, model.point is not None)
        for name, constraint in named(constraints)
    ]
    cost = epigraphs.complete(cost)
    conic_cost = epigraphs.without_penalised(cost)
    limits = {added.limit for added in epigraphs.added}
    stated = [
        _without_rows(constraint) if name in limits else constraint
        for (name, _), constraint in zip(named(constraints), linear, strict=True)
    ]
    constraints = jax.tree.structure(constraints, is_constraint).unflatten(stated)

    added = [added.constraint for added in epigraphs.added]
    rows = [term.coefficients for term in jax.tree.leaves((stated, added), _is_term)]
    final = in_final_variables(reader.columns, conic_cost, rows)
    if final is None:
        return None
    values = [v.value.coefficients for v in linear if v.value is not None]
    values += [added.in_arguments for added in epigraphs.added]
    omissions = Omissions.of(reader.columns, final.places, cost.coefficients, values)
    terms = _Terms(conic_cost, constraints, cost_function)
    return _Conic(terms, epigraphs, final, omissions)


def _terms(reader: Reader, model: _Traced, inputs: list[Term]) -> _Terms:
    outputs = model.program.jaxpr.outvars
    reader.marks_stop_gradient = model.point is not None
    environment = reader.environment(model.program, inputs)
    reader.marks_stop_gradient = False
    terms = environment.read(outputs)
    if model.point is None:
        cost, constraints = model.outputs.unflatten(terms)
        return _Terms(cost, constraints, cost_function=None)

    def expand(function: Callable[..., list[Array]]) -> list[Term]:
        return reader.run(jax.make_jaxpr(function)(*model.types), inputs)

    parts = _to_linearise(reader, model, environment)
    cost_function = None
    if 0 in parts:
        cost_function = partly_expanded(
            model.program, [parts.pop(0)], second_order, model.point
        )
        (terms[0],) = expand(cost_function)
    if parts:
        tangents = partly_expanded(
            model.program, [*parts.values()], first_order, model.point
        )
        for position, term in zip(parts, expand(tangents), strict=True):
            terms[position] = term
    cost, constraints = model.outputs.unflatten(terms)
    return _Terms(cost, constraints, cost_function)


def _to_linearise(
    reader: Reader, model: _Traced, environment: Environment[Term]
) -> dict[int, Summands]:
    """The results that break the rules as they are, by their positions. The cost is the
    first."""
    outputs = model.program.jaxpr.outvars
    _, constraints = model.outputs.unflatten(range(len(outputs)))
    may_curve = {v.value for _, v in named(constraints) if v.is_inequality}
    nonnegative = _nonnegative_variables(
        model.outputs.unflatten(environment.read(outputs))[1]
    )
    columns = reader.columns
    parts = {}
    for position, result in enumerate(outputs):
        whole = environment[result]
        if not isinstance(result, Var) or columns.is_affine(whole.coefficients):
            continue
        is_kept = _never
        if position == 0 or position in may_curve:
            is_kept = functools.partial(
                _is_convex_in, reader, whole, position == 0, nonnegative
            )
        if not is_kept(whole):
            parts[position] = summands(model.program, environment, result, is_kept)
    return parts


def _never(_: Term) -> bool:
    return False


def _is_convex_in(
    reader: Reader, whole: Term, is_cost: bool, nonnegative: Indices, summand: Term
) -> bool:
    """Whether the summand is not affine, and is convex with its weights in the whole."""
    used = summand.coefficients.columns
    used = used[reader.columns.is_nonlinear(used)]
    share = whole.coefficients.where(np.isin(whole.coefficients.columns, used))
    # What cancels in the whole has no place there that could make it convex.
    if not used.size or not np.isin(used, share.columns).all():
        return False
    term = Term(whole.constant, share, whole.support)
    return _is_convex(reader, term, is_cost, nonnegative)


def _is_convex(reader: Reader, term: Term, is_cost: bool, nonnegative: Indices) -> bool:
    """In a constraint, whatever the data are. One whose sign is traced may well be meant to
    be linearised, as an obstacle is."""
    place = Place.of_cost(1, is_linearised=True)
    trial = Epigraphs(reader, place, nonnegative)
    try:
        if is_cost:
            trial.read_cost(term)
        else:
            trial.read(term, Curvature.CONVEX, place)
        trial.complete(term.take(np.zeros((), int)))
    except NotConvexError:
        return False
    return is_cost or not trial.faults


def _read_constraint(
    epigraphs: Epigraphs, name: str, constraint: Constraint[Term], is_linearised: bool
) -> Constraint[Term]:
    """The constraint, linear in its columns."""
    if constraint.penalty is not None and constraint.penalty.varies:
        raise fault(name, constraint, "has a penalty that depends on the variables.")
    if any(term.varies for term in constraint.parameters):
        raise fault(name, constraint, "has a cone that depends on the variables.")
    place = Place.of_constraint(name, constraint.kind, is_linearised)
    assert constraint.value is not None
    if not constraint.is_inequality:
        for term in jax.tree.leaves(constraint, _is_term):
            epigraphs.read(term, Curvature.AFFINE, place)
        return constraint
    if constraint.penalty is None:
        value = epigraphs.read_hard_inequality(name, constraint.value, place)
    else:
        value = epigraphs.read(constraint.value, Curvature.CONVEX, place)
    return dataclasses.replace(constraint, value=value)


def _without_rows(constraint: Constraint[Term]) -> Constraint[Term]:
    """Only its shape is left, for its dual."""
    assert constraint.value is not None
    return dataclasses.replace(constraint, value=Term(constraint.value.constant))


def _nonnegative_variables(constraints: PyTree[Constraint[Term]]) -> Indices:
    """Those with a hard lower bound that is known not to be negative."""
    found = [np.zeros(0, int)]
    for _, constraint in named(constraints):
        value = constraint.value
        if constraint.penalty is not None:
            continue
        if constraint.is_inequality:
            # `−x + least ≤ 0`
            found.append(_bounded(value, sign=-1, least=value._replace(linear=None)))
        elif constraint.kind == "between" and not value.nonzero.any():
            found.append(_bounded(value, sign=1, least=constraint.lower))
    return np.concatenate(found)


def _bounded(term: Term, sign: int, least: Term) -> Indices:
    if least.varies or not is_constant(least.constant):
        return np.zeros(0, int)
    matrix = term.coefficients
    is_bound = (matrix.counts == 1) & (np.ravel(least.constant) >= 0)
    return matrix.columns[is_bound[matrix.rows] & (sign * matrix.constants.real > 0)]


def _variable_terms(types: Sequence[jax.ShapeDtypeStruct]) -> list[Term]:
    terms = []
    first_column = 0
    for aval in types:
        linear = Coefficients.identity(aval.size, first_column)
        terms.append(Term(np.zeros(aval.shape, aval.dtype), linear))
        first_column += aval.size
    return terms


def _renumbered(constraints: PyTree[Constraint[Term]], final: FinalModel) -> PyTree:
    def renumbered(term: Term) -> Term:
        linear = None if term.linear is None else term.linear.renumbered(final.places)
        return Term(term.constant, linear, term.support)

    return jax.tree.map(renumbered, constraints, is_leaf=_is_term)


def _is_term(node: object) -> bool:
    return isinstance(node, Term)
