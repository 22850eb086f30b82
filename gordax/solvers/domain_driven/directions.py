"""The search directions of Karimi and Tunçel (2018), from one factorisation.

Their system has a block for the primal barrier and one for its inverse. Its sum and its
difference are each the Newton matrix `AᵀΦ″A` with one border, for `τ`. Here the paper's
`y` is `−τz`, its `u` is `s`, and its `μ` is `τ²` times ours. The problem is homogeneous
in `(τ, y, μ)`, so each direction is stated as if `τ` were 1.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...presolve.program import Point, Program, Residual
from ...trees import Rows, Scalar, advance, largest, times, zeros_like
from ..base import Task
from ..two_barriers.side import Regularisation, metric_rhs
from . import oracles


class Iterate(NamedTuple):
    point: Point
    """The dual has zeros on the first rows of hulls."""
    tau: Scalar
    mu: Scalar
    """On the path, `z = −μ∇Φ(s)`."""
    proximity: Scalar
    shadow: Rows
    """`∇Φ*(−z/μ)`."""


class Path(NamedTuple):
    """The start, which defines the path: the residuals are `1/τ` times its own."""

    start: Iterate
    residual: Residual
    weight: Scalar
    """The paper's `ξθ`."""


class Direction(NamedTuple):
    d: Point
    """What a step adds to the point, once divided by `1 + dtau`."""
    dtau: Scalar
    """The relative growth of `τ`."""
    dmu: Scalar
    """The relative growth of `τ²μ`."""


def directions(
    task: Task, system: NewtonSystem, path: Path, at: Iterate, reg_factor: Scalar
) -> tuple[Direction, Direction]:
    """The predictor, which has `dmu = 1`, and the corrector, which has `dmu = 0`."""
    program = task.program
    point = at.point
    mu = at.mu
    weight = path.weight
    g = oracles.gradient(program, point.s)
    v = -program.masked(point.z) / mu
    metric = oracles.metric(program, point.s)
    delta = at.shadow - point.s
    e = times(1 / at.tau, path.residual)
    zero = zeros_like(point)

    # With the dual in units of μ, the Newton matrix does not depend on μ. The dual also
    # takes nearly all of `c/μ` away, beside which the small entries would be lost.
    side = Regularisation.at(task, point, reg_factor).side(system, metric, mu)
    rest = program.residual(point).dual / mu
    bent = metric.mv(delta)
    border, cost, by_v, by_g, by_miss, by_delta = side.solve(
        Point(zero.x, -e.equality, -e.cone, g),
        Point(rest, zero.y, zero.z, -v),
        *(metric_rhs(program, rows) for rows in (v, g, v - g, bent)),
    )
    cost = cost.replace(y=cost.y - point.y / mu, z=cost.z + v)
    beta = border.s

    def gain(d: Point) -> Scalar:
        """`cᵀdx/μ`, for a direction that changes no residual."""
        return rest @ d.x - v @ d.s

    pivot = jnp.sum(metric.root(beta) ** 2) - 2 * g @ beta + weight
    pivot += jnp.maximum(gain(cost), 0)

    def combined(by_a: Point, a_side: Scalar, by_w: Point, w_side: Scalar) -> Direction:
        dtau = (a_side - gain(by_w)) / pivot
        twist = (gain(by_a) - w_side) / pivot
        primal = advance(advance(by_a, dtau, border), -twist, cost)
        dual = advance(advance(times(twist, border), -1, by_w), -dtau, cost)
        dy = mu * dual.y
        dz = mu * dual.z
        dmu = _growth(path, at, Point(primal.x, dy, dz, primal.s), dtau)
        d = Point(primal.x, dy - dtau * point.y, dz - dtau * point.z, primal.s)
        return Direction(d, dtau, dmu)

    predictor = combined(times(-1, by_v), weight - beta @ v, by_g, beta @ g - weight)
    a_side = beta @ (v - g) - v @ delta
    corrector = combined(by_miss, a_side, times(-1, by_delta), g @ delta - beta @ bent)
    predictor = times(1 / predictor.dmu, predictor)
    corrector = advance(corrector, -corrector.dmu, predictor)._replace(dmu=0 * mu)
    return predictor, corrector


def _growth(path: Path, at: Iterate, d: Point, dtau: Scalar) -> Scalar:
    """The paper's `μ` is linear in `(τx, τ, y)`. This is its relative change along `d`."""
    start = path.start.point
    r = path.residual
    change = r.cone @ d.z + r.equality @ d.y
    change -= dtau * (r.cone @ start.z - path.weight * path.start.mu)
    change -= r.dual @ (d.x + dtau * (at.point.x - start.x))
    return change / (path.weight * at.tau * at.mu)


def moved(program: Program, at: Iterate, direction: Direction) -> Iterate:
    """The iterate after a step, with an infinite proximity if it is not allowed."""
    tau_ratio = 1 + direction.dtau
    point = program.reset_masked(advance(at.point, 1 / tau_ratio, direction.d))
    mu = at.mu * (1 + direction.dmu) / tau_ratio**2
    proximity, shadow = oracles.proximity(program, point.s, -point.z / mu)
    sound = (tau_ratio > 0) & jnp.isfinite(largest(point.x, point.y))
    tau = at.tau * tau_ratio
    proximity = jnp.where(sound, proximity, jnp.inf)
    return Iterate(point, tau, mu, proximity, shadow)
