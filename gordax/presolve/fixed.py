"""Fixed variables, whose two bounds are equal. They are substituted out, so their bounds
take no part in the barrier."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg import matrices
from ..shapes import Scalar
from .program import Point, Program
from .sizes import terms


class FixedVariables(eqx.Module):
    """What it takes to put the fixed variables back, in the user's units."""

    whole: Program
    """The program with those variables in it, but not their bounds."""
    is_fixed: Bool[Array, " n"]
    values: Float[Array, " n"]
    """Zero where a variable is not fixed."""

    def restored(self, point: Point, weight: Scalar) -> tuple[Array, Array]:
        """`x`, and each `z_lb − z_ub` that the dual equation needs.

        `weight` is 1 for a solution, and 0 for a certificate, which has no constants.
        """
        x = jnp.where(self.is_fixed, weight * self.values, point.x)
        r = self.whole.linear_part(Point(weight * x, point.y, point.z, point.s))
        return x, jnp.where(self.is_fixed, r.dual + weight * self.whole.c, 0)


def substitute_fixed(
    program: Program, from_below: Bool[Array, " n"] | None
) -> tuple[Program, FixedVariables | None]:
    """Substitute each fixed variable, and leave an empty column in its place.

    The value is read from the lower bound where `from_below` says so, and else from
    the upper. That decides only which of the two gets the derivative.
    """
    if len(program.bounds) < 2:
        return program, None
    lower, upper = program.h[: program.bound_rows].reshape(2, -1)
    has_both = jnp.all(program.row_mask[: program.bound_rows].reshape(2, -1), axis=0)
    is_fixed = has_both & (-lower == upper)
    values = upper if from_below is None else jnp.where(from_below, -lower, upper)
    fixed = FixedVariables(
        _without_bounds(program, is_fixed), is_fixed, jnp.where(is_fixed, values, 0)
    )
    return _substituted(fixed), fixed


def _without_bounds(program: Program, is_fixed: Bool[Array, " n"]) -> Program:
    is_gone = jnp.pad(jnp.tile(is_fixed, 2), (0, program.G.shape[0]))
    return program.replace(
        row_mask=program.row_mask & ~is_gone,
        h=jnp.where(is_gone, 1, program.h),
        degree=program.degree - jnp.sum(is_gone).astype(program.dtype),
    )


def _substituted(fixed: FixedVariables) -> Program:
    whole = fixed.whole
    no_rows = jnp.zeros_like(whole.h)
    point = Point(fixed.values, jnp.zeros_like(whole.b), no_rows, no_rows)
    r = whole.residual(point)
    sizes = terms(whole, point)
    kept = (~fixed.is_fixed).astype(whole.dtype)

    def emptied(matrix: matrices.Matrix) -> matrices.Matrix:
        return matrices.rescale(matrix, jnp.ones(matrix.shape[0], kept.dtype), kept)

    def without_noise(side: Array, size: Array) -> Array:
        """Set entries that are only rounding error to zero. Otherwise a row with no
        variables left would be infeasible."""
        noise = jnp.where(jnp.abs(side) <= 2 * whole.data_eps * size, side, 0)
        return side - jax.lax.stop_gradient(noise)

    return whole.replace(
        P=None if whole.P is None else matrices.rescale(whole.P, kept, kept),
        c=kept * r.dual,
        A=emptied(whole.A),
        b=without_noise(-r.equality, whole.layout.equalities(sizes)),
        G=emptied(whole.G),
        h=without_noise(-r.cone, whole.layout.rows(sizes)),
        offset=whole.objective(fixed.values),
    )
