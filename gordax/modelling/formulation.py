"""From a model to a `Problem`, and from its solution back to the model's own terms."""

import collections
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..backend.precision import own_settings
from ..cones.triangle import unpack
from ..linalg.matrices import Triplets
from ..linalg.matrices.stored import suits_pattern
from ..model.problem import Names, Problem
from ..model.solution import Solution
from ..model.squares import Squares
from ..trees import with_fields
from ..unstable import BCOO
from .added import Residuals
from .blocks import Blocks, DualPart, Rows, dual, entry_names
from .constraints import Constraint, cones_of, is_constraint
from .expansion import Expansion, expanded
from .messages import short_name
from .polynomial import Coefficients, Definition, Term
from .polynomial.values import Value, joined, placed
from .symmetry import ADVICE, asymmetry
from .tracing import Model, named


def formulate(
    fn: Model, variables: PyTree, args: PyTree = None, *, linearize: bool = False
) -> Problem:
    """The `Problem` that `minimize` solves for these arguments, with the model's names.

    Its `x` holds the leaves of `variables`, flattened, in the order of `jax.tree.leaves`.
    After them come the variables that gordax adds, such as the states of a rollout, and then
    one for each soft cone, which is its violation.
    """
    return formulated(fn, variables, args, linearize).problem


class Asymmetries(eqx.Module):
    """The matrices whose symmetry depends on traced data, for the message of a failure."""

    flags: tuple[Bool[Array, ""], ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def faults(self, member: int) -> list[str]:
        pairs = zip(self.names, self.flags, strict=True)
        return [
            f"Constraint {k!r} is not symmetric. {ADVICE}" for k, flag in pairs if flag
        ]


class Formulation(NamedTuple):
    for_solver: Problem
    """What a solver gets. It keeps the squares, and may eliminate its cones' slacks."""
    expansion: Expansion
    dual_parts: list[list[DualPart]]
    """For each constraint, where its dual is."""
    asymmetries: Asymmetries

    @property
    def problem(self) -> Problem:
        """In the form that a user can read and change."""
        return with_fields(self.for_solver._formed(), _soft_cones=())

    def variables(self, solution: Solution) -> PyTree:
        types, structure = jax.tree.flatten(self.expansion.variables)
        ends = np.cumsum([leaf.size for leaf in types])
        return structure.unflatten(
            solution.x[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(types, ends, strict=True)
        )

    def duals(self, solution: Solution) -> PyTree:
        constraints, structure = jax.tree.flatten(
            self.expansion.constraints, is_constraint
        )
        duals = []
        for constraint, parts in zip(constraints, self.dual_parts, strict=True):
            value = constraint.value
            matrix = constraint.matrix
            z = dual(parts, value.size, solution).reshape(value.shape)
            if matrix is not None:
                z = unpack(z, matrix.constant.dtype.kind == "c")
            duals.append(z)
        return structure.unflatten(duals)

    def objective(self, solution: Solution) -> Array:
        """The model's own cost where it can be: `½xᵀPx + cᵀx + offset` cancels far from the
        origin. A soft constraint's part of it is known only to the solver. Nor can a
        rollout be simulated again: it may magnify the rounding of the variables."""
        if any(not v.is_residual for v in self.expansion.final.definitions):
            return solution.objective
        if any(v.penalty is not None for _, v in named(self.expansion.constraints)):
            return solution.objective
        leaves = jax.tree.leaves(self.variables(solution))
        value = self.expansion.value(leaves).astype(solution.objective.dtype)
        # A member that failed must give no gradient to the data that it dual_parts.
        return jnp.where(solution.is_optimal, value, solution.objective)


def formulated(
    fn: Model, variables: PyTree, args: PyTree, linearize: bool
) -> Formulation:
    model = expanded(fn, variables, args, linearize)
    definitions = _named_definitions(model.final.definitions)
    leaves = [*named(model.variables, "x"), *definitions.items()]
    blocks = Blocks([v for name, leaf in leaves for v in entry_names(name, leaf.shape)])
    flags = {}
    dual_parts = []
    with own_settings(), np.errstate(invalid="ignore"):
        for name, constraint in named(model.constraints):
            if constraint.matrix is not None:
                flag = _checked_symmetry(name, constraint, model.dtype)
                if flag is not None:
                    flags[name] = flag
            dual_parts.append(_add_constraint(blocks, name, constraint))
        for name, rows in definitions.items():
            blocks.add_equalities(Rows.of(rows, name))
        problem = _problem(model, blocks, list(flags.values()))
        squares = _squares(model.final.residuals, model.dtype)
    for_solver = with_fields(
        problem, _squares=squares, _soft_cones=tuple(blocks.soft_cones)
    )
    asymmetries = Asymmetries(tuple(flags.values()), tuple(flags))
    return Formulation(for_solver, model, dual_parts, asymmetries)


def _named_definitions(definitions: list[Definition]) -> dict[str, Term]:
    """What must be zero for each group of added variables, named by the line that made
    them."""
    equalities = {}
    uses: collections.Counter[str] = collections.Counter()
    for definition in definitions:
        name = short_name(definition.calls)
        uses[name] += 1
        if uses[name] > 1:
            name += f"#{uses[name]}"
        variables = Coefficients.identity(definition.rows.height, definition.first)
        equalities[name] = Term(definition.constant, definition.rows - variables)
    return equalities


def _squares(residuals: Residuals | None, dtype: np.dtype) -> Squares | None:
    if residuals is None:
        return None
    E, e, W, q = residuals
    used = np.arange(E.columns.min(), E.columns.max() + 1)
    with jax.ensure_compile_time_eval():
        if (W.rows == W.columns).all():
            weights = jnp.asarray(placed(W.values, W.rows, W.height), dtype)
        else:
            values = jnp.asarray(W.values, dtype)
            weights = Triplets(values, W.rows, W.columns, (W.height, W.height))
        return Squares(
            E=jnp.asarray(E.dense(np.arange(E.height), used), dtype),
            e=jnp.asarray(e, dtype),
            W=weights,
            q=jnp.asarray(q, dtype),
            first=int(used[0]),
            mixes=bool(E.counts.max() > 1),
        )


def _checked_symmetry(
    name: str, constraint: Constraint[Term], dtype: np.dtype
) -> Bool[Array, ""] | None:
    """Where traced data decide, a flag that the matrix is not symmetric."""
    assert constraint.matrix is not None
    entries, flag = asymmetry(constraint.matrix, dtype)
    if entries:
        raise ValueError(
            f"Constraint {name!r} is not symmetric: {entries}. {ADVICE}\n"
            f"It is the gordax.psd at {constraint.line}"
        )
    return flag


def _add_constraint(
    blocks: Blocks, name: str, constraint: Constraint[Term]
) -> list[DualPart]:
    value = constraint.value
    assert value is not None
    penalty = None if constraint.penalty is None else constraint.penalty.constant
    rows = Rows.of(value, name)
    zeros = np.zeros(value.size)
    if constraint.cone is not None:
        parameters = [term.constant for term in constraint.parameters]
        cones = cones_of(constraint, parameters, math.prod(value.shape[:-1]))
        return blocks.add_cones(rows, cones, penalty, name)
    if constraint.kind == "equal" and penalty is None:
        return blocks.add_equalities(rows)
    if constraint.kind == "equal":
        return blocks.add_limits(rows, zeros, zeros, penalty)
    if constraint.kind == "at_most":
        return blocks.add_limits(rows, None, zeros, penalty)

    lower = constraint.lower
    upper = constraint.upper
    assert lower is not None and upper is not None
    if lower.linear is None and upper.linear is None:
        return blocks.add_limits(rows, lower.constant, upper.constant, penalty)
    above_lower = Rows.of(value, f"{name}.lower").less(lower)
    parts = blocks.add_limits(above_lower, zeros, None, penalty)
    below_upper = Rows.of(value, f"{name}.upper").less(upper)
    return parts + blocks.add_limits(below_upper, None, zeros, penalty)


def _problem(model: Expansion, blocks: Blocks, is_invalid: list[Array]) -> Problem:
    """If any of the flags holds, its offset is NaN, so that the solve fails."""
    P, c, offset = model.final.cost
    n = len(blocks.columns)
    matrices = {name: Coefficients.stacked(v) for name, v in blocks.rows.items() if v}
    cells = n * (n + sum(matrix.height for matrix in matrices.values()))
    if P.size:
        matrices["P"] = P.with_height(n)
    sides = [name for name in ("b", "h") if blocks.sides[name]] + sorted(
        blocks.range_fields
    )
    vectors = {
        **{name: joined(blocks.sides[name]) for name in sides},
        "c": joined([c, *blocks.sides["c"]]),
        "offset": offset,
        "lb": blocks.bounds("lb"),
        "ub": blocks.bounds("ub"),
    }
    for flag in is_invalid:
        vectors["offset"] = jnp.where(flag, jnp.nan, vectors["offset"])
    fields: dict[str, PyTree] = {
        **{k: v.astype(model.dtype) for k, v in vectors.items() if v is not None},
        **{k: _stored(v, n, cells, model.dtype) for k, v in matrices.items()},
    }
    return Problem(**fields, cones=blocks.cones, names=_names(blocks))


def _names(blocks: Blocks) -> Names:
    def of_bounds(side: str) -> tuple[str, ...]:
        names = blocks.bounded[side]
        return (
            tuple(names.get(k, "") for k in range(len(blocks.columns))) if names else ()
        )

    return Names(
        columns=tuple(blocks.columns),
        equalities=tuple(blocks.names["A"]),
        inequalities=tuple(blocks.names["G"]),
        ranges=tuple(blocks.names["C"]),
        lower=of_bounds("lb"),
        upper=of_bounds("ub"),
    )


def _stored(
    matrix: Coefficients, width: int, cells: int, dtype: np.dtype
) -> Value | BCOO:
    """As a `Problem` holds it. `cells` counts those of all its matrices."""
    shape = (matrix.height, width)
    matrix = matrix.with_values(matrix.values.astype(dtype))
    if not suits_pattern(cells, matrix.size, math.prod(shape)):
        return matrix.dense(*map(np.arange, shape)).astype(dtype)
    indices = np.stack([matrix.rows, matrix.columns], axis=1).astype(np.int32)
    with jax.ensure_compile_time_eval():
        return BCOO((jnp.asarray(matrix.values), jnp.asarray(indices)), shape=shape)
