"""The derivative in a weight that is exactly zero.

The conic form leaves out what such a weight multiplies. It switches off an atom's graph, and
it takes the root of a weight inside a norm. The solution is right, but it would not move with
the weight. So once it is known, the omitted terms are added to the problem again, expanded to
first order there. They are zero, and only their derivative in the weights counts.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..model import Problem, Solution
from ..shapes import Indices, Scalar
from ..tracing import frozen
from ..trees import with_fields
from .evaluation import Evaluation
from .polynomial import Coefficients, Columns, Kind
from .polynomial.values import is_constant, summed, times, vanishing

Multipliers = Callable[[Solution], Sequence[Float[Array, " rows"]]]
"""What multiplies the rows of each constraint in the Lagrangian."""

_SIDES = dict(
    y=("b", -1),
    z=("h", -1),
    z_l=("l", 1),
    z_u=("u", -1),
    z_lb=("lb", 1),
    z_ub=("ub", -1),
)
"""For each dual: the limit that it multiplies in the Lagrangian, and with which sign."""


class Omissions(NamedTuple):
    """The entries of a model that may leave something out."""

    columns: Columns
    places: Indices
    """Each column's place among the variables."""
    slopes: Coefficients
    """The cost's."""
    curvatures: Coefficients
    """The diagonal of the cost's Hessian, as one row."""
    constraints: list[Coefficients]

    @staticmethod
    def of(
        columns: Columns,
        places: Indices,
        cost: Coefficients,
        constraints: Sequence[Coefficients],
    ) -> "Omissions | None":
        """`None` if no traced weight can hide a term."""
        omits = np.zeros(columns.count, bool)
        is_inferred = columns.kinds(np.arange(columns.count)) == Kind.ATOM
        for operation in columns.operations:
            omits[operation.span] = bool(operation.omitted)
            is_inferred[operation.span] |= operation.minimiser is not None
        if not is_inferred.any():
            return None

        def affected(matrix: Coefficients) -> Coefficients:
            is_switched = np.isnan(matrix.constants) & is_inferred[matrix.columns]
            return matrix.where(is_switched | omits[matrix.columns])

        squares, slopes = columns.squares_of(cost, is_inferred)
        matrices = list(map(affected, (slopes, squares, *constraints)))
        if not any(matrix.size for matrix in matrices):
            return None
        return Omissions(columns, places, matrices[0], matrices[1], matrices[2:])

    def restored(
        self, problem: Problem, solution: Solution, multipliers: Multipliers
    ) -> Problem:
        """The same problem, whose derivative at this solution has the omitted terms."""

        def lagrangian(point: dict[str, Array]) -> tuple[Scalar, Scalar]:
            at_point = dataclasses.replace(solution, **point)
            cost, rows = self._terms(at_point.x)
            pairs = zip(multipliers(at_point), rows, strict=True)
            return cost + sum(
                dual @ row for dual, row in pairs if row is not None
            ), cost

        point = {name: getattr(solution, name) for name in ("x", *_SIDES)}
        point = jax.tree.map(_finite, point)
        slopes, cost = jax.grad(lagrangian, has_aux=True)(point)
        changes = dict(c=slopes["x"], offset=cost - slopes["x"] @ point["x"])
        for dual, (side, sign) in _SIDES.items():
            if getattr(problem, side) is not None:
                changes[side] = sign * slopes[dual]
        fields = {
            k: _with_tangent_of(getattr(problem, k), v) for k, v in changes.items()
        }
        return with_fields(problem, **fields)

    def _terms(self, x: Float[Array, " n"]) -> tuple[Scalar, list[Array | None]]:
        """Those of the cost, and of the rows of each constraint that has any."""
        matrices = (self.slopes, self.curvatures, *self.constraints)
        used = np.concatenate([matrix.columns for matrix in matrices])
        at_x = Evaluation(self.columns, self.places, x, used)
        terms = functools.partial(_omitted_from, at_x)
        cost = jnp.zeros((), x.dtype)
        if self.slopes.size:
            cost += terms(self.slopes, power=1).sum()
        if self.curvatures.size:
            cost += terms(self.curvatures, power=2).sum() / 2
        return cost, [terms(v, power=1) if v.size else None for v in self.constraints]


def _omitted_from(
    at_x: Evaluation, matrix: Coefficients, power: int
) -> Float[Array, " rows"]:
    """What the conic form lacks of `matrix @ columns**power`."""
    exact = at_x.exact(matrix.columns)
    slopes = power * exact ** (power - 1)
    entries = times(frozen(matrix.values), slopes * at_x.omitted(matrix.columns))
    if not is_constant(matrix.values):
        # The variable of an atom that is switched off has nothing to do with its value.
        excess = exact**power - at_x.stated(matrix.columns) ** power
        entries += times(vanishing(matrix.values), excess)
    return jnp.asarray(summed(entries, matrix.rows, matrix.height), exact.dtype)


def _finite(vector: Float[Array, " size"]) -> Float[Array, " size"]:
    return jnp.where(jnp.isfinite(vector), vector, 0)


@jax.custom_jvp
def _with_tangent_of(value: Array, zero: Array) -> Array:
    """`value + zero`, for which a solve with no derivative need not compute `zero`."""
    return value


@functools.partial(_with_tangent_of.defjvp, symbolic_zeros=True)
def _added_tangents(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value = _with_tangent_of(*primals)
    first, *others = (v for v in tangents if not isinstance(v, SymbolicZero))
    return value, sum(others, first).astype(value.dtype)
