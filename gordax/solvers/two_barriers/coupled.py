"""Newton systems for functions with a primal barrier and a separate dual one.

Such a function is minimised over `Ax = τb`, `Gx + s = τh` and `Aᵀy + Gᵀz + τc = 0`. Its
two sides meet only in `τ` and in the gap `cᵀx + bᵀy + hᵀz`, so a step costs two of the
default solver's factorisations and a system of order two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...presolve import Point, Program
from ...shapes import Flag, Scalar
from ...trees import advance, zeros_like
from .single import BarrierSystem


class Coupled(NamedTuple):
    """The unknowns of a `CoupledSystem`, or its right-hand side."""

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


class _Solutions(NamedTuple):
    """Those of one barrier's system."""

    b: Point
    """For `(0, b, h, 0)`."""
    c: Point
    """For `(−c, 0, 0, 0)`."""
    rhs: list[Point]
    """For each right-hand side."""


class CoupledSystem(NamedTuple):
    """Two systems `K`, and the equations that couple them.

    K primal = rhs.primal + (−k c, τ b, τ h, 0)
    K dual   = rhs.dual   + (−τ c, k b, k h, 0)
    k − gap_curvature · (gap(step) + ε τ)     = rhs.k
    ε k − gap(multipliers) + tau_curvature · τ = rhs.tau
    """

    program: Program
    primal: BarrierSystem
    dual: BarrierSystem
    estimate: Point
    """An estimate of a solution, which changes nothing but the rounding."""
    epsilon: Scalar | float
    gap_curvature: Scalar | float
    tau_curvature: Scalar | float
    is_at_floor: Flag | None = None
    """Whether `τ` stays, in place of falling. Its own equation is then left out."""

    def solve(self, *right_sides: Coupled) -> list[Coupled]:
        """Solve each barrier's system, then for `k` and `τ`, and combine the two."""
        primal = self._solve_alone(self.primal, [rhs.primal for rhs in right_sides])
        dual = self._solve_alone(self.dual, [rhs.dual for rhs in right_sides])
        solutions = []
        for index, rhs in enumerate(right_sides):
            k, tau = self._solve_coupling(primal, dual, rhs)
            d_primal = advance(advance(primal.rhs[index], tau, primal.b), k, primal.c)
            d_dual = advance(advance(dual.rhs[index], k, dual.b), tau, dual.c)
            solutions.append(Coupled(d_primal, d_dual, tau, k))
        # The sums cancel, so every use must see the same rounding of them.
        return jax.lax.optimization_barrier(solutions)

    def _solve_alone(
        self, system: BarrierSystem, right_sides: Sequence[Point]
    ) -> _Solutions:
        """The small entries of the solutions for `b` and `c` would be lost beside those data.
        So only the change from the estimate is solved for, whose right-hand side is as small
        as its residuals and its gap."""
        program = self.program
        estimate = self.estimate
        zero = zeros_like(estimate)
        r = program.residual(estimate)
        s = program.masked(estimate.s)
        z = program.masked(estimate.z)
        b, c, *others = system.solve(
            Point(zero.x, -r.equality, -program.masked(r.cone), -system.mv(s)),
            Point(-r.dual, zero.y, zero.z, -z),
            *right_sides,
        )
        b = b.replace(x=b.x + estimate.x, s=b.s + s)
        c = c.replace(y=c.y + estimate.y, z=c.z + z)
        return _Solutions(b, c, others)

    def _solve_coupling(
        self, primal: _Solutions, dual: _Solutions, rhs: Coupled
    ) -> tuple[Scalar, Scalar]:
        """`k` and `τ`, by Cramer's rule, from what is left of the last two equations:

            k_pivot · k − gap_curvature · cross · τ = k_rhs
            cross · k   + tau_pivot · τ             = tau_rhs

        Every gap is taken as a product of a slack and a dual, which does not cancel.
        """
        curvature = self.gap_curvature
        cross = primal.b.s @ dual.c.z + self.epsilon
        k_pivot = 1 - curvature * (_gap(primal.c) + _gap(dual.b))
        tau_pivot = self.tau_curvature - _gap(dual.c) - _gap(primal.b)
        gap_change = _inner(dual.b, rhs.dual) - _inner(primal.c, rhs.primal)
        k_rhs = rhs.k + curvature * gap_change
        tau_rhs = rhs.tau + _inner(primal.b, rhs.primal) - _inner(dual.c, rhs.dual)

        determinant = k_pivot * tau_pivot + curvature * cross**2
        k = (k_rhs * tau_pivot + curvature * cross * tau_rhs) / determinant
        tau = (k_pivot * tau_rhs - cross * k_rhs) / determinant
        if self.is_at_floor is None:
            return k, tau
        is_held = self.is_at_floor & (tau < 0)
        return jnp.where(is_held, k_rhs / k_pivot, k), jnp.where(is_held, 0, tau)


def _gap(point: Point) -> Scalar:
    return point.s @ point.z


def _inner(left: Point, right: Point) -> Scalar:
    return left.x @ right.x + left.y @ right.y + left.z @ right.z + left.s @ right.s
