"""The optimality conditions of `Φ`, through which its point is differentiated.

The numbers of equations are those of Nesterov (2026).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ...cones import ProductMetric
from ...derivative import Conditions
from ...linalg.matrices import transposed_product
from ...presolve import Code, Outcome, Point, Program, Task
from ...reductions import all_finite, largest
from ...shapes import Flag, Rows, Scalar
from ...trees import advance, choose, times
from ..base import Solver
from ..two_barriers.barriers import Barriers
from ..two_barriers.coupled import Coupled
from .face import Face
from .potential import Iterate, Model

_Unknowns: TypeAlias = tuple[Point, Coupled]
"""The recovered pair, and the minimiser of `Φ` with its multipliers."""

_REG_FACTOR_GROWTH = 100
"""A failed factorisation is tried again with this multiple of the regularisation."""
_MAX_REG_FACTOR = 1e8


def unknowns_at(u: Iterate, pair: Point) -> Coupled:
    """The minimiser with its multipliers, which are the recovered `pair` over `w`."""
    multipliers = times(1 / u.w, pair)
    primal = Point(u.point.x, multipliers.y, multipliers.z, u.point.s)
    dual = Point(multipliers.x, u.point.y, u.point.z, multipliers.s)
    return Coupled(primal, dual, u.tau, 1 / u.w)


def gordan_conditions(solver: Solver, task: Task, outcome: Outcome) -> Conditions:
    """The recovery (4.10), and the stationarity (4.9)."""
    task, pair, minimiser = jax.lax.stop_gradient((task, outcome.point, outcome.extra))
    u = Iterate(minimiser.step, minimiser.tau, 1 / minimiser.k)
    reached_gap = pair.s @ pair.z
    system = solver.system(task.program)
    dual_metric = Barriers.at(task.program, u.point).dual_metric

    def residual(moved: Task, unknowns: _Unknowns) -> _Unknowns:
        pair, minimiser = unknowns
        epsilon = reached_gap
        if moved.gap is not None:
            epsilon = jnp.where(outcome.status == Code.OPTIMAL, moved.gap, reached_gap)
        recovery = advance(pair, -1.0, _recovered(minimiser))
        return recovery, _stationarity(moved, minimiser, epsilon, dual_metric)

    def solve_stationarity(rhs: Coupled) -> Coupled:
        rhs = Coupled(rhs.primal, times(-1.0, rhs.dual), rhs.tau, -rhs.k / u.w**2)
        face = Face.whole(task.program)

        def attempt(reg_factor: Scalar) -> Coupled:
            model = Model.at(task, system, u, face, reached_gap, reg_factor)
            return model.hessian.solve(rhs)[0]

        return _first_finite(attempt, rhs, pair.s)

    def solve(rhs: _Unknowns) -> _Unknowns:
        recovery, stationarity = rhs
        change = solve_stationarity(stationarity)
        _, pair_change = jax.jvp(_recovered, (minimiser,), (change,))
        return advance(recovery, 1.0, pair_change), change

    def transpose_solve(rhs: _Unknowns) -> _Unknowns:
        recovery, stationarity = rhs
        _, pull_back = jax.vjp(_recovered, minimiser)
        (pulled,) = pull_back(recovery)
        return recovery, solve_stationarity(advance(stationarity, 1.0, pulled))

    return Conditions(residual, solve, transpose_solve)


def _recovered(minimiser: Coupled) -> Point:
    """(4.10)."""
    return times(1 / minimiser.k, minimiser.multipliers)


def _stationarity(
    task: Task, unknowns: Coupled, epsilon: Scalar, dual_metric: ProductMetric
) -> Coupled:
    """(4.9) as the gradient of a Lagrangian, so that its Jacobian is symmetric."""
    program = task.program
    reference = task.extra
    primal, dual, tau, k = unknowns
    c = program.c
    b = program.b
    h = program.masked(program.h)
    primal_gradient = primal.z + program.cones.gradient(primal.s)
    dual_gradient = dual_metric.mv(dual.s + program.cones.dual().gradient(dual.z))
    # From here, the steps are taken from the reference points.
    primal = primal.replace(s=primal.s - reference.s)
    dual = dual.replace(z=dual.z - reference.z)
    return Coupled(
        primal=_homogeneous_residual(program, primal, k, tau, primal_gradient),
        dual=times(-1.0, _homogeneous_residual(program, dual, tau, k, dual_gradient)),
        tau=epsilon * k - c @ dual.x - b @ primal.y - h @ primal.z,
        k=epsilon * tau + c @ primal.x + b @ dual.y + h @ dual.z + 1 / k - 1,
    )


def _homogeneous_residual(
    program: Program, v: Point, c_factor: Scalar, b_factor: Scalar, gradient: Rows
) -> Point:
    """The linear equations, with these multiples of their constants, and then `gradient`."""
    dual = transposed_product(program.A, v.y) + program.rows_t(v.z)
    return Point(
        dual + c_factor * program.c,
        program.A @ v.x - b_factor * program.b,
        program.rows(v.x) + v.s - b_factor * program.masked(program.h),
        gradient,
    )


class _Retry(NamedTuple):
    result: Coupled
    is_finite: Flag
    reg_factor: Scalar


def _first_finite(
    attempt: Callable[[Scalar], Coupled], rhs: Coupled, like: Rows
) -> Coupled:
    """The first finite result of `attempt(reg_factor)`, for a growing factor.

    The whole batch shares the factor, so that the columns of a Jacobian share one
    factorisation. Each member still keeps its own first success.
    """

    def retry(state: _Retry) -> _Retry:
        result = choose(state.is_finite, state.result, attempt(state.reg_factor))
        return _Retry(result, all_finite(result), _REG_FACTOR_GROWTH * state.reg_factor)

    def is_going(state: _Retry) -> Flag:
        return eqxi.unvmap_any(~state.is_finite) & (state.reg_factor <= _MAX_REG_FACTOR)

    # Under `shard_map`, the start must vary wherever the matrix or `rhs` does.
    never = (jnp.sum(like) + largest(rhs)) * 0 > 1
    start = _Retry(choose(never, rhs, rhs), never, jnp.ones((), like.dtype))
    return jax.lax.while_loop(is_going, retry, start).result
