"""Newton systems for functions with a primal barrier and a separate dual one.

Such a function is minimised over `Ax = τb`, `Gx + s = τh` and `Aᵀy + Gᵀz + τc = 0`. Its
two sides meet only in `τ` and in the gap `cᵀx + bᵀy + hᵀz`, so a step costs two of the
default solver's factorisations and a system of order two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...presolve.program import Point, Program
from ...trees import Flag, Scalar, advance, zeros_like
from .side import Side


def inner(left: Point, right: Point) -> Scalar:
    return left.x @ right.x + left.y @ right.y + left.z @ right.z + left.s @ right.s


class Coupled(NamedTuple):
    """The unknowns of a `Pair`, or its right-hand side."""

    primal: Point
    """The step in `x` and `s`, with its multipliers in `y` and `z`."""
    dual: Point
    """The step in `y` and `z`, with its multipliers in `x` and `s`."""
    tau: Scalar
    k: Scalar
    """The multiplier of the gap. Divided by it, the other multipliers are feasible."""

    @property
    def step(self) -> Point:
        return Point(self.primal.x, self.dual.y, self.dual.z, self.primal.s)

    @property
    def multipliers(self) -> Point:
        return Point(self.dual.x, self.primal.y, self.primal.z, self.dual.s)


class Pair(NamedTuple):
    """Two systems `K`, and the equations that couple them.

    K primal = rhs.primal + (−k c, τ b, τ h, 0)
    K dual   = rhs.dual   + (−τ c, k b, k h, 0)
    k − gap_curvature · (gap(step) + ε τ)     = rhs.k
    ε k − gap(multipliers) + tau_curvature · τ = rhs.tau
    """

    program: Program
    primal: Side
    dual: Side
    near: Point
    """An estimate of a solution, which changes nothing but the rounding."""
    epsilon: Scalar | float
    gap_curvature: Scalar | float
    tau_curvature: Scalar | float
    is_at_floor: Flag | bool = False
    """Whether `τ` stays, in place of falling. Its own equation is then left out."""

    def solve(self, *sides: Coupled) -> list[Coupled]:
        """Solve for each right-hand side.

        Every gap is taken as a product of a slack and a dual, which does not cancel.
        """
        b1, c1, *primals = self._with_data(self.primal, [r.primal for r in sides])
        b2, c2, *duals = self._with_data(self.dual, [r.dual for r in sides])

        curvature = self.gap_curvature
        cross = b1.s @ c2.z + self.epsilon
        k_pivot = 1 - curvature * (c1.s @ c1.z + b2.s @ b2.z)
        tau_pivot = self.tau_curvature - c2.s @ c2.z - b1.s @ b1.z
        determinant = k_pivot * tau_pivot + curvature * cross**2

        def couple(rhs: Coupled, primal: Point, dual: Point) -> Coupled:
            first = rhs.k + curvature * (inner(b2, rhs.dual) - inner(c1, rhs.primal))
            second = rhs.tau + inner(b1, rhs.primal) - inner(c2, rhs.dual)
            k = (first * tau_pivot + curvature * cross * second) / determinant
            tau = (k_pivot * second - cross * first) / determinant
            if self.is_at_floor is not False:
                held = self.is_at_floor & (tau < 0)
                k = jnp.where(held, first / k_pivot, k)
                tau = jnp.where(held, 0, tau)
            primal = advance(advance(primal, tau, b1), k, c1)
            return Coupled(primal, advance(advance(dual, k, b2), tau, c2), tau, k)

        # The sums cancel, so every use must see the same rounding of them.
        parts = zip(sides, primals, duals, strict=True)
        return jax.lax.optimization_barrier([couple(*part) for part in parts])

    def _with_data(self, side: Side, more: list[Point]) -> list[Point]:
        """The solutions for `(0, b, h, 0)` and `(−c, 0, 0, 0)`, and then for `more`.

        Their small entries would be lost beside `b` and `c`. So only the change from `near`
        is solved for, whose right-hand side is as small as its residuals and its gap.
        """
        program = self.program
        near = self.near
        zero = zeros_like(self.near)
        r = program.residual(near)
        s = program.masked(near.s)
        z = program.masked(near.z)
        b, c, *rest = side.solve(
            Point(zero.x, -r.equality, -program.masked(r.cone), -side.mv(s)),
            Point(-r.dual, zero.y, zero.z, -z),
            *more,
        )
        b = b.replace(x=b.x + near.x, s=b.s + s)
        c = c.replace(y=c.y + near.y, z=c.z + z)
        return [b, c, *rest]
