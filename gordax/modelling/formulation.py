"""From a model to a `Problem`, and from its solution back to the model's own terms."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..backend.precision import own_settings
from ..cones.triangle import unpack
from ..linalg.matrices import Triplets
from ..linalg.matrices.stored import is_bordered_block, suits_pattern
from ..model.problem import Names, Problem
from ..model.solution import Solution
from ..model.squares import Squares
from ..model.structure import Structure
from ..trees import with_fields
from ..unstable import BCOO
from .added import Residuals
from .blocks import Blocks, DualPart, Rows, dual
from .constraints import Constraint, cones_of, is_constraint
from .discipline import Fault
from .expansion import Expansion, expanded
from .messages import short_name
from .polynomial import Coefficients, Definition, Term
from .polynomial.values import Value, joined, placed
from .symmetry import ADVICE, asymmetry
from .tracing import Model, named
from .variables import Variable, entry_names


def formulate(
    fn: Model,
    variables: PyTree,
    args: PyTree = None,
    *,
    linearize: bool = False,
    maximize: bool = False,
) -> Problem:
    """The `Problem` that `minimize` solves for these arguments, with the model's names.

    With `maximize=True` it is the one that `maximize` solves.

    Its `x` holds the leaves of `variables`, flattened, in the order of `jax.tree.leaves`.
    After them come the variables that gordax adds, such as the states of a rollout and the
    bounds on convex terms, and then one for each soft cone, which is its violation.
    """
    return formulated(fn, variables, args, linearize, -1 if maximize else 1).problem


class Faults(eqx.Module):
    """What traced data may have made wrong with a model, for the message of a failure."""

    flags: tuple[Bool[Array, ""], ...]
    messages: tuple[str, ...] = eqx.field(static=True)

    def faults(self, member: int) -> list[str]:
        pairs = zip(self.messages, self.flags, strict=True)
        return list(dict.fromkeys(message for message, flag in pairs if flag))


class Formulation(NamedTuple):
    for_solver: Problem
    """What a solver gets. It keeps the squares, and may eliminate its cones' slacks."""
    expansion: Expansion
    dual_parts: list[list[DualPart]]
    """For each of the user's constraints, where its dual is."""
    added_dual_parts: list[list[DualPart]]
    """Likewise for the constraints of the atoms' graphs."""
    faults: Faults

    @property
    def problem(self) -> Problem:
        """In the form that a user can read and change."""
        return with_fields(
            self.for_solver._formed(), _soft_cones=(), _structure=Structure()
        )

    def variables(self, solution: Solution) -> PyTree:
        values = map(Variable.value, self.expansion.variables, self._numbers(solution))
        return self.expansion.structure.unflatten(values)

    def duals(self, solution: Solution) -> PyTree:
        model = self.expansion
        duals = []
        pairs = zip(named(model.constraints), self._flat_duals(solution), strict=True)
        for (_, constraint), z in pairs:
            z = z.reshape(constraint.value.shape)
            if constraint.matrix is not None:
                z = unpack(z, constraint.matrix.dtype.kind == "c")
            if constraint.is_complex:
                z = jax.lax.complex(z[..., 0], z[..., 1])
            duals.append(z)
        return jax.tree.structure(model.constraints, is_constraint).unflatten(duals)

    def objective(self, solution: Solution, has_gap: bool) -> Array:
        """The model's own cost where it can be: `½xᵀPx + cᵀx + offset` cancels far from the
        origin, and with a gap an atom's variable is not yet at its value.

        A soft constraint's part of the cost is known only to the solver. Nor can a rollout be
        simulated again: it may magnify the rounding of the variables.
        """
        model = self.expansion
        solvers = solution.objective
        if any(not definition.is_residual for definition in model.final.definitions):
            return solvers
        if any(v.penalty is not None for _, v in named(model.constraints)):
            return solvers
        cost = self.for_solver.sense * model.cost(self._numbers(solution)).astype(
            solvers.dtype
        )
        if model.added and not has_gap:
            # A solution may be on a kink, or on the edge of a domain, where the user's
            # function has no derivative, or by rounding no value.
            correction = jax.lax.stop_gradient(cost - solvers)
            return solvers + jnp.where(
                solution.is_optimal & jnp.isfinite(cost), correction, 0
            )
        # A member that failed must give no gradient to the data that it shares.
        return jnp.where(solution.is_optimal, cost, solvers)

    def with_omitted_terms(self, problem: Problem, solution: Solution) -> Problem:
        """The problem that has this solution, with a derivative in each weight of zero."""
        omissions = self.expansion.omissions
        assert omissions is not None
        with own_settings():
            return omissions.restored(problem, solution, self._multipliers)

    def _multipliers(self, solution: Solution) -> list[Array]:
        """Of the user's constraints, and then of the added ones. The Lagrangian subtracts a
        cone's rows."""
        model = self.expansion
        constraints = [constraint for _, constraint in named(model.constraints)]
        constraints += [added.constraint for added in model.added]
        pairs = zip(
            constraints,
            self._flat_duals(solution) + self._added_duals(solution),
            strict=True,
        )
        return [z if constraint.cone is None else -z for constraint, z in pairs]

    def _flat_duals(self, solution: Solution) -> list[Array]:
        pulled = self._duals_of_limits(solution)
        pairs = zip(named(self.expansion.constraints), self.dual_parts, strict=True)
        return [
            pulled[name]
            if name in pulled
            else dual(parts, constraint.value.size, solution)
            for (name, constraint), parts in pairs
        ]

    def _added_duals(self, solution: Solution) -> list[Array]:
        values = [added.constraint.value for added in self.expansion.added]
        pairs = zip(values, self.added_dual_parts, strict=True)
        return [dual(parts, v.size, solution) for v, parts in pairs if v is not None]

    def _duals_of_limits(self, solution: Solution) -> dict[str, Array]:
        """Those of the inequalities that an atom's graph states, by their names."""
        duals: dict[str, Array] = {}
        for added, parts in zip(
            self.expansion.added, self.added_dual_parts, strict=True
        ):
            value = added.constraint.value
            if added.limit is not None and added.pull is not None and value is not None:
                pull = added.pull.applied(dual(parts, value.size, solution))
                duals[added.limit] = duals.get(added.limit, 0) + jnp.asarray(
                    pull, solution.x.dtype
                )
        return duals

    def _numbers(self, solution: Solution) -> list[Array]:
        """Those of each of the user's variables."""
        sizes = [variable.numbers.size for variable in self.expansion.variables]
        ends = np.cumsum(sizes)
        return [
            solution.x[end - size : end] for size, end in zip(sizes, ends, strict=True)
        ]


def formulated(
    fn: Model, variables: PyTree, args: PyTree, linearize: bool, sense: int
) -> Formulation:
    """`sense` is −1 to maximise."""
    model = expanded(fn, variables, args, linearize, sense)
    definitions = _named_definitions(model.final.definitions)
    blocks = Blocks(_labels(model, definitions))
    faults = list(model.faults)
    limits = {added.limit for added in model.added}
    dual_parts = []
    with own_settings(), np.errstate(invalid="ignore"):
        for name, constraint in named(model.constraints):
            if constraint.matrix is not None:
                faults += _symmetry_faults(name, constraint, model.dtype)
            dual_parts.append(
                [] if name in limits else _add_constraint(blocks, name, constraint)
            )
        names = _numbered(
            v.limit or short_name(v.operation.calls, is_atom=True) for v in model.added
        )
        added_dual_parts = [
            _add_constraint(blocks, name, added.constraint)
            for name, added in zip(names, model.added, strict=True)
        ]
        for name, rows in definitions.items():
            blocks.add_equalities(Rows.of(rows, name))
        flags = tuple(jnp.asarray(fault.flag) for fault in faults)
        problem = _problem(model, blocks, flags, sense)
        squares = _squares(model.final.residuals, model.dtype)
    stated = sum(variable.numbers.size for variable in model.variables)
    for_solver = with_fields(
        problem,
        _squares=squares,
        _soft_cones=tuple(blocks.soft_cones),
        _structure=blocks.structure(),
        _decisions=stated if model.final.auxiliaries else None,
    )
    messages = tuple(fault.message for fault in faults)
    return Formulation(
        for_solver, model, dual_parts, added_dual_parts, Faults(flags, messages)
    )


def _numbered(names: Iterable[str]) -> list[str]:
    """With `#2` after the second use of a name, and so on."""
    uses: collections.Counter[str] = collections.Counter()
    distinct = []
    for name in names:
        uses[name] += 1
        distinct.append(name if uses[name] == 1 else f"{name}#{uses[name]}")
    return distinct


def _named_definitions(definitions: list[Definition]) -> dict[str, Term]:
    """What must be zero for each group of added variables, named by the line that made
    them."""
    names = _numbered(short_name(v.calls, is_atom=False) for v in definitions)
    equalities = {}
    for name, definition in zip(names, definitions, strict=True):
        variables = Coefficients.identity(definition.rows.height, definition.first)
        equalities[name] = Term(definition.constant, definition.rows - variables)
    return equalities


def _labels(model: Expansion, definitions: Iterable[str]) -> list[str]:
    """The names of all variables."""
    final = model.final
    labels = np.empty(final.cost.c.size, object)
    stated = [label for variable in model.variables for label in variable.labels]
    labels[: len(stated)] = stated
    for name, definition in zip(definitions, final.definitions, strict=True):
        labels[definition.span] = entry_names(name, (definition.rows.height,))
    # A residual's variables may be named for the same call as an atom's.
    names = (short_name(calls, is_atom=True) for calls, _ in final.auxiliaries)
    names = _numbered([*definitions, *names])[len(final.definitions) :]
    for name, (_, places) in zip(names, final.auxiliaries, strict=True):
        labels[places] = entry_names(name, places.shape)
    return labels.tolist()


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


def _symmetry_faults(
    name: str, constraint: Constraint[Term], dtype: np.dtype
) -> list[Fault]:
    assert constraint.matrix is not None
    entries, flag = asymmetry(constraint.matrix, dtype)
    if entries:
        raise ValueError(
            f"Constraint {name!r} is not symmetric: {entries}. {ADVICE}\n"
            f"It is the gordax.psd at {constraint.line}"
        )
    return (
        []
        if flag is None
        else [Fault(flag, f"Constraint {name!r} is not symmetric. {ADVICE}")]
    )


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
    if constraint.is_inequality:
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


def _problem(
    model: Expansion, blocks: Blocks, is_invalid: Sequence[Array], sense: int
) -> Problem:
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
    return Problem(**fields, cones=blocks.cones, sense=sense, names=_names(blocks))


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
    own_cells = math.prod(shape)
    is_sparse = suits_pattern(cells, matrix.size, own_cells)
    if not (is_sparse or is_bordered_block(matrix.size, own_cells)):
        return matrix.dense(*map(np.arange, shape)).astype(dtype)
    indices = np.stack([matrix.rows, matrix.columns], axis=1).astype(np.int32)
    with jax.ensure_compile_time_eval():
        return BCOO((jnp.asarray(matrix.values), jnp.asarray(indices)), shape=shape)
