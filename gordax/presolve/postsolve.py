"""The postsolve: from a solver's outcome to a solution of the user's problem."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.precision import cast
from ..model import INFINITY, Problem, Solution, status_of
from ..reductions import largest
from ..shapes import Count, Flag, Indices, Scalar
from ..trees import choose, zeros_like
from .layout import Point
from .outcome import Code, Run
from .program import LOWER, UPPER, Program
from .task import Task


def postsolve(problem: Problem, task: Task, run: Run) -> Solution:
    """Undo the scaling, the substitution and the sorting, and round to the data's type."""
    program = task.program
    scale = task.scale
    status = run.outcome.status
    point = _with_unit_margin(task, run.outcome.point, status)
    z = program.masked(point.z)
    unscaled = scale.to_user(point.replace(z=z))
    variables = _all_variables(task, unscaled, status)
    primal_residual, dual_residual = _largest_residuals(task, point)

    columns = slice(problem.c.size)
    ranges = slice(problem.c.size, problem.c.size + program.ranges)
    rows = _in_stated_order(problem, program)
    has_ranges = problem.C is not None
    solution = Solution(
        x=variables.x[columns],
        s=jnp.where(program.row_mask, unscaled.s, INFINITY)[rows],
        y=unscaled.y[: program.b.size - program.ranges],
        z=unscaled.z[rows],
        z_lb=variables.z_lb[columns],
        z_ub=variables.z_ub[columns],
        z_l=variables.z_lb[ranges] if has_ranges else None,
        z_u=variables.z_ub[ranges] if has_ranges else None,
        objective=problem.sense * program.objective(point.x) / scale.cost,
        gap=point.s @ z / scale.cost,
        status=status_of(status),
        steps=run.steps,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        history=run.history,
        stats=run.stats,
    )
    solution = _constant_unless(run.outcome.differentiable, solution)
    return cast(solution, problem.c.dtype)


def _with_unit_margin(task: Task, point: Point, status: Count) -> Point:
    """Scale a certificate to `bᵀy + hᵀz = −1` or `cᵀx = −1`, and clear the other side."""
    program = jax.lax.stop_gradient(task.program)
    constant = jax.lax.stop_gradient(point)
    infeasible = status == Code.INFEASIBLE
    unbounded = status == Code.UNBOUNDED
    of_farkas = -task.scale.cost / (program.b @ constant.y + program.h @ constant.z)
    of_ray = -task.scale.cost / (program.c @ constant.x)
    primal = jnp.where(unbounded, of_ray, ~infeasible)
    dual = jnp.where(infeasible, of_farkas, ~unbounded)
    point = choose(task.valid, point, zeros_like(point))
    return Point(primal * point.x, dual * point.y, dual * point.z, primal * point.s)


class _Variables(NamedTuple):
    x: Float[Array, " n"]
    z_lb: Float[Array, " n"]
    z_ub: Float[Array, " n"]


def _all_variables(task: Task, unscaled: Point, status: Count) -> _Variables:
    """`x` and the duals of its bounds, with the fixed variables back in their places."""
    bound_duals = dict(task.program.by_bound(unscaled.z))
    zeros = jnp.zeros_like(unscaled.x)
    z_lb = bound_duals.get(LOWER, zeros)
    z_ub = bound_duals.get(UPPER, zeros)
    if task.pins is None:
        return _Variables(unscaled.x, z_lb, z_ub)
    is_certificate = (status == Code.INFEASIBLE) | (status == Code.UNBOUNDED)
    has_constants = (task.valid & ~is_certificate).astype(zeros.dtype)
    x, multiplier = task.pins.restored(unscaled, has_constants)
    z_lb += jnp.where(multiplier > 0, multiplier, 0)
    z_ub += jnp.where(multiplier < 0, -multiplier, 0)
    return _Variables(x, z_lb, z_ub)


def _largest_residuals(task: Task, point: Point) -> tuple[Scalar, Scalar]:
    """Of the constraints and of the dual equation, in the user's units."""
    scale = task.scale
    r = jax.lax.stop_gradient(task.program.residual(point))
    equalities = r.equality / scale.equalities
    rows = task.program.masked(r.cone) / scale.rows
    return largest(equalities, rows), largest(r.dual / scale.columns) / scale.cost


def _in_stated_order(problem: Problem, program: Program) -> Indices | slice:
    """Where the program has each row of the problem's `G`. A slice costs no gather."""
    rows = np.argsort(problem.cones.order) + program.bound_rows
    if np.all(np.diff(rows) == 1):
        return slice(program.bound_rows, None)
    return rows


def _constant_unless(is_differentiable: Flag, solution: Solution) -> Solution:
    floats, rest = eqx.partition(solution, eqx.is_inexact_array)
    floats = choose(is_differentiable, floats, jax.lax.stop_gradient(floats))
    return eqx.combine(floats, rest)
