"""The search directions of Karimi and Tunçel (2018), from one factorisation.

The numbers of equations are that paper's. Its system (42) has a block for the primal
barrier, the Hessian (36), and a block for the inverse of that. Its sum and its difference
are each the Newton matrix `AᵀΦ″A` with one border, for `τ`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...cones import ProductMetric
from ...kkt import NewtonSystem
from ...presolve import Point, Program, Task
from ...shapes import Rows, Scalar
from ...trees import advance, times, zeros_like
from ..two_barriers.single import Regularisation, metric_rhs
from . import oracles
from .path import Direction, Iterate, Path


def directions(
    task: Task, system: NewtonSystem, path: Path, iterate: Iterate, reg_factor: Scalar
) -> tuple[Direction, Direction]:
    """The predictor, which has `dmu = 1`, and the corrector, which has `dmu = 0`."""
    bordered = _BorderedSystem.at(task, system, path, iterate, reg_factor)
    predictor = _predictor(bordered)
    return predictor, _corrector(bordered, predictor)


class _Expansion(NamedTuple):
    """What the directions need to know of `Φ` and of the iterate."""

    g: Rows
    """`∇Φ(s)`."""
    H: ProductMetric
    """`∇²Φ(s)`."""
    v: Rows
    """`−z/μ`, which on the path is `g`."""
    delta: Rows
    """`∇Φ*(v) − s`, which on the path is zero."""
    H_delta: Rows
    dual_residual: Rows
    """In units of `μ`."""

    @staticmethod
    def at(program: Program, iterate: Iterate) -> "_Expansion":
        point = iterate.point
        H = oracles.metric(program, point.s)
        delta = iterate.shadow - point.s
        return _Expansion(
            g=oracles.gradient(program, point.s),
            H=H,
            v=-program.masked(point.z) / iterate.mu,
            delta=delta,
            H_delta=H.mv(delta),
            dual_residual=program.residual(point).dual / iterate.mu,
        )

    def cost_change(self, d: Point) -> Scalar:
        """`cᵀdx/μ`, for a direction that changes no residual."""
        return self.dual_residual @ d.x - self.v @ d.s


class _Solutions(NamedTuple):
    """Those of the Newton matrix, each named for its right-hand side."""

    border: Point
    """The column of `τ`."""
    cost: Point
    v: Point
    g: Point
    v_minus_g: Point
    H_delta: Point


def _solve_newton(
    task: Task,
    system: NewtonSystem,
    path: Path,
    iterate: Iterate,
    local: _Expansion,
    reg_factor: Scalar,
) -> _Solutions:
    """With the dual in units of `μ`, the Newton matrix does not depend on `μ`."""
    program = task.program
    point = iterate.point
    zero = zeros_like(point)
    r = times(1 / iterate.tau, path.residual)
    regularisation = Regularisation.at(task, point, reg_factor)
    # The dual takes nearly all of `c/μ` away, beside which the small entries would be lost.
    border, cost, *others = regularisation.factor(system, local.H, iterate.mu).solve(
        Point(zero.x, -r.equality, -r.cone, local.g),
        Point(local.dual_residual, zero.y, zero.z, -local.v),
        metric_rhs(program, local.v),
        metric_rhs(program, local.g),
        metric_rhs(program, local.v - local.g),
        metric_rhs(program, local.H_delta),
    )
    cost = cost.replace(y=cost.y - point.y / iterate.mu, z=cost.z + local.v)
    return _Solutions(border, cost, *others)


class _Block(NamedTuple):
    """One block of a right-hand side of (42), once the Newton matrix is eliminated."""

    solution: Point
    """That matrix's solution for the block's rows."""
    tau: Scalar
    """What is left in the row of `τ`."""


class _BorderedSystem(NamedTuple):
    """The system (42), with all but its two equations for `τ` solved."""

    path: Path
    iterate: Iterate
    local: _Expansion
    solutions: _Solutions
    pivot: Scalar
    """The Schur complement of the border, which the sum and the difference share."""

    @staticmethod
    def at(
        task: Task,
        system: NewtonSystem,
        path: Path,
        iterate: Iterate,
        reg_factor: Scalar,
    ) -> "_BorderedSystem":
        local = _Expansion.at(task.program, iterate)
        solutions = _solve_newton(task, system, path, iterate, local, reg_factor)
        border = solutions.border.s
        pivot = (
            jnp.sum(local.H.root(border) ** 2) - 2 * local.g @ border + path.xi_theta
        )
        pivot += jnp.maximum(local.cost_change(solutions.cost), 0)
        return _BorderedSystem(path, iterate, local, solutions, pivot)

    def solve(self, primal: _Block, dual: _Block) -> Direction:
        """The direction for these blocks of the right-hand side."""
        border = self.solutions.border
        cost = self.solutions.cost
        dtau = (primal.tau - self.local.cost_change(dual.solution)) / self.pivot
        dual_dtau = (self.local.cost_change(primal.solution) - dual.tau) / self.pivot
        d_primal = advance(advance(primal.solution, dtau, border), -dual_dtau, cost)
        d_dual = advance(times(dual_dtau, border), -1, dual.solution)
        d_dual = advance(d_dual, -dtau, cost)

        point = self.iterate.point
        dy = self.iterate.mu * d_dual.y
        dz = self.iterate.mu * d_dual.z
        homogeneous = Point(d_primal.x, dy, dz, d_primal.s)
        dmu = self.path.mu_growth(self.iterate, homogeneous, dtau)
        d = Point(d_primal.x, dy - dtau * point.y, dz - dtau * point.z, d_primal.s)
        return Direction(d, dtau, dmu)


def _predictor(system: _BorderedSystem) -> Direction:
    """The solution for the `r⁰` of (41). By (47), it raises `μ` fastest for its norm."""
    local = system.local
    solutions = system.solutions
    border = solutions.border.s
    xi_theta = system.path.xi_theta
    direction = system.solve(
        primal=_Block(times(-1, solutions.v), xi_theta - border @ local.v),
        dual=_Block(solutions.g, border @ local.g - xi_theta),
    )
    return times(1 / direction.dmu, direction)


def _corrector(system: _BorderedSystem, predictor: Direction) -> Direction:
    """The solution (48): that for the proximity's gradient (49), less the multiple of the
    predictor which keeps `μ` as it is."""
    local = system.local
    solutions = system.solutions
    border = solutions.border.s
    primal_tau = border @ (local.v - local.g) - local.v @ local.delta
    dual_tau = local.g @ local.delta - border @ local.H_delta
    direction = system.solve(
        primal=_Block(solutions.v_minus_g, primal_tau),
        dual=_Block(times(-1, solutions.H_delta), dual_tau),
    )
    direction = advance(direction, -direction.dmu, predictor)
    return direction._replace(dmu=jnp.zeros_like(direction.dmu))
