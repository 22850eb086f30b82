"""From a model to a `Problem`, and from its solution back to the model's own terms."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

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
from .blocks import Blocks, Rows, Share, dual, entry_names
from .constraints import Constraint, cones_of, is_constraint
from .expansion import Expansion, expanded
from .messages import short_name
from .polynomial import Coefficients, Definition, Term
from .polynomial.values import joined, placed
from .symmetry import ADVICE, asymmetry
from .tracing import named


def formulate(
    fn: Callable[..., Any], variables: Any, args: Any = None, *, linearize: bool = False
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
    marked: Problem
    """What a solver gets. It keeps the squares, and may eliminate its cones' slacks."""
    expansion: Expansion
    shares: list[list[Share]]
    """For each constraint, where its dual is."""
    asymmetries: Asymmetries

    @property
    def problem(self) -> Problem:
        """In the form that a user can read and change."""
        return with_fields(self.marked._formed(), _soft_cones=())

    def variables(self, solution: Solution) -> Any:
        types, structure = jax.tree.flatten(self.expansion.variables)
        ends = np.cumsum([leaf.size for leaf in types])
        return structure.unflatten(
            solution.x[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(types, ends, strict=True)
        )

    def duals(self, solution: Solution) -> Any:
        constraints, structure = jax.tree.flatten(
            self.expansion.constraints, is_constraint
        )
        found = []
        for constraint, shares in zip(constraints, self.shares, strict=True):
            value = constraint.value
            matrix = constraint.matrix
            z = dual(shares, value.size, solution).reshape(value.shape)
            found.append(
                z if matrix is None else unpack(z, matrix.constant.dtype.kind == "c")
            )
        return structure.unflatten(found)

    def objective(self, solution: Solution) -> Array:
        """The model's own cost where it can be: `½xᵀPx + cᵀx + offset` cancels far from the
        origin. A soft constraint's part of it is known only to the solver. Nor can a
        rollout be simulated again: it may magnify the rounding of the variables."""
        if any(not v.is_residual for v in self.expansion.settled.definitions):
            return solution.objective
        if any(v.penalty is not None for _, v in named(self.expansion.constraints)):
            return solution.objective
        leaves = jax.tree.leaves(self.variables(solution))
        value = self.expansion.value(leaves).astype(solution.objective.dtype)
        # A member that failed must give no gradient to the data that it shares.
        return jnp.where(solution.is_optimal, value, solution.objective)


def formulated(
    fn: Callable[..., Any], variables: Any, args: Any, linearize: bool
) -> Formulation:
    model = expanded(fn, variables, args, linearize)
    pairs = named(model.variables, "x")
    labels = [v for name, leaf in pairs for v in entry_names(name, leaf.shape)]
    definitions = _named_definitions(model.settled.definitions)
    for name, rows in definitions.items():
        labels += entry_names(name, rows.shape)
    blocks = Blocks(labels)
    flags = {}
    shares = []
    with own_settings(), np.errstate(invalid="ignore"):
        for name, constraint in named(model.constraints):
            if constraint.matrix is not None:
                flags |= _checked_symmetry(name, constraint, model.dtype)
            shares.append(_added(blocks, name, constraint))
        for name, rows in definitions.items():
            blocks.add_equalities(Rows.of(rows, name))
        problem = _problem(model, blocks, list(flags.values()))
        squares = _squares(model.settled.residuals, model.dtype)
    marked = with_fields(
        problem, _squares=squares, _soft_cones=tuple(blocks.soft_cones)
    )
    asymmetries = Asymmetries(tuple(flags.values()), tuple(flags))
    return Formulation(marked, model, shares, asymmetries)


def _named_definitions(definitions: list[Definition]) -> dict[str, Term]:
    """What must be zero for each group of added variables, named by the line that made
    them."""
    found = {}
    uses: collections.Counter[str] = collections.Counter()
    for definition in definitions:
        name = short_name(definition.calls)
        uses[name] += 1
        name += f"#{uses[name]}" if uses[name] > 1 else ""
        own = Coefficients.identity(definition.rows.height, definition.first)
        found[name] = Term(definition.constant, definition.rows + -own)
    return found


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


def _checked_symmetry(name: str, constraint: Any, dtype: np.dtype) -> dict[str, Array]:
    entries, flag = asymmetry(constraint.matrix, dtype)
    if entries:
        raise ValueError(
            f"Constraint {name!r} is not symmetric: {entries}. {ADVICE}\n"
            f"It is the gordax.psd at {constraint.line}"
        )
    return {} if flag is None else {name: flag}


def _added(blocks: Blocks, name: str, constraint: Constraint) -> list[Share]:
    value: Any = constraint.value
    lower: Any = constraint.lower
    upper: Any = constraint.upper
    penalty = getattr(constraint.penalty, "constant", None)
    rows = Rows.of(value, name)
    zeros = np.zeros(value.size)
    if constraint.cone is not None:
        parameters = [getattr(v, "constant", v) for v in constraint.parameters]
        cones = cones_of(constraint, parameters, math.prod(value.shape[:-1]))
        return blocks.add_cones(rows, cones, penalty, name)
    if constraint.kind == "equal" and penalty is None:
        return blocks.add_equalities(rows)
    if constraint.kind != "between":
        return blocks.add_limits(
            rows, zeros if constraint.kind == "equal" else None, zeros, penalty
        )
    if lower.linear is None and upper.linear is None:
        return blocks.add_limits(rows, lower.constant, upper.constant, penalty)
    below, above = (Rows.of(value, f"{name}.{side}") for side in ("lower", "upper"))
    shares = blocks.add_limits(below.less(lower), zeros, None, penalty)
    return shares + blocks.add_limits(above.less(upper), None, zeros, penalty)


def _problem(model: Expansion, blocks: Blocks, invalid: list[Array]) -> Problem:
    P, c, offset = model.settled.cost
    n = len(blocks.columns)
    given = {k: Coefficients.stacked(v) for k, v in blocks.rows.items() if v}
    size = n * (n + sum(matrix.height for matrix in given.values()))
    given |= dict(P=P.with_height(n)) if P.size else {}
    sides = [k for k in ("b", "h") if blocks.sides[k]] + sorted(blocks.given)
    vectors = {name: joined(blocks.sides[name]) for name in sides}
    vectors |= dict(c=joined([c, *blocks.sides["c"]]), offset=offset)
    vectors |= {side: blocks.bounds(side) for side in ("lb", "ub")}
    for flag in invalid:
        vectors["offset"] = jnp.where(flag, jnp.nan, vectors["offset"])
    bounds = (
        tuple(own.get(k, "") for k in range(n)) if own else ()
        for own in blocks.bounded.values()
    )
    lists = (tuple(blocks.names[block]) for block in "AGC")
    fields = {k: v.astype(model.dtype) for k, v in vectors.items() if v is not None}
    fields |= {k: _stored(v, n, size, model.dtype) for k, v in given.items()}
    return Problem(
        **fields,
        cones=blocks.cones,
        names=Names("", "", tuple(blocks.columns), *lists, *bounds),
    )


def _stored(matrix: Coefficients, width: int, size: int, dtype: np.dtype) -> Any:
    """As a `Problem` holds it. `size` counts the cells of all its matrices."""
    shape = matrix.height, width
    matrix = matrix.with_values(matrix.values.astype(dtype))
    if not suits_pattern(size, matrix.size, math.prod(shape)):
        return matrix.dense(*map(np.arange, shape)).astype(dtype)
    indices = np.stack([matrix.rows, matrix.columns], axis=1).astype(np.int32)
    with jax.ensure_compile_time_eval():
        return BCOO((jnp.asarray(matrix.values), jnp.asarray(indices)), shape=shape)
