"""From the user's problem to a solver's task, and from its outcome to a solution."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..backend.precision import cast
from ..linalg import matrices
from ..model import Guess, Solution, status_of
from ..model.problem import INFINITY, Problem, soft_limits
from ..presolve import Point, Program, Scale, equilibrate, lower, substitute_fixed
from ..presolve.convexity import convex_shift, is_convex, is_full_rank, shifted
from ..trees import Flag, Scalar, all_finite, choose, largest, materialised, zeros_like
from .base import Code, Task
from .driver import Run
from .settings import Settings


class Survey(NamedTuple):
    """What a run found out about the data. It has no derivative."""

    scale: Scale
    valid: Flag
    shift: Scalar | None
    """The `t` for which `P + t·diag(P)` is convex in spite of the rounding of `P`."""
    is_full_rank: Flag | None
    from_below: Bool[Array, " n"]
    """For each variable, whether the dual of its lower bound exceeds that of its upper."""

    @staticmethod
    def of(task: Task, solution: Solution) -> "Survey":
        from_below = solution.z_lb > solution.z_ub
        if solution.z_l is not None and solution.z_u is not None:
            from_below = jnp.append(from_below, solution.z_l > solution.z_u)
            from_below = jnp.pad(from_below, (0, task.program.c.size - from_below.size))
        full_rank = task.program.is_full_rank
        return Survey(task.scale, task.valid, task.shift, full_rank, from_below)


def make_task(
    problem: Problem, gap: Any, init: Any, settings: Settings, survey: Survey | None
) -> Task:
    """Scale the problem, with zeros for its NaNs so that they spread nowhere."""
    given = lower(problem, settings.precision)
    gap = cast(gap, settings.precision)
    valid = _is_valid(given, gap) if survey is None else survey.valid
    program = _finite(given, valid)
    shift = None
    rounding = problem._rounding or given.data_eps
    is_rounded = rounding > given.eps
    if survey is not None:
        program = program.replace(is_full_rank=survey.is_full_rank)
    elif given.has_squares and given.data_eps > given.eps:
        full_rank = is_full_rank(_own_cost(program), given.data_eps)
        program = program.replace(is_full_rank=full_rank)
    if is_rounded and program.P is not None:
        if survey is None or survey.shift is None:
            shift, is_near = convex_shift(_own_cost(program), rounding, given.data_eps)
            valid &= is_near
        else:
            shift = survey.shift
        program = program.replace(P=shifted(program.P, shift))
    program, fixed = substitute_fixed(program, survey and survey.from_below)
    scale, fits = equilibrate(program) if survey is None else (survey.scale, True)
    scaled = scale.apply(program)
    if survey is None:
        valid &= fits if is_rounded else fits & is_convex(_own_cost(scaled))
    guess = None
    if init is not None:
        guess = lower_guess(init, problem, program if fixed is None else fixed.whole)
        if fixed is not None:
            guess = guess.replace(x=jnp.where(fixed.is_fixed, 0, guess.x))
        guess = scale.from_user(guess)
    return Task(
        program=scaled,
        scale=scale,
        gap=None if gap is None else scale.cost * jnp.where(valid, gap, 1),
        guess=jax.lax.stop_gradient(guess),
        rtol=jnp.asarray(settings.rtol, given.dtype),
        atol=jnp.asarray(settings.atol, given.dtype),
        max_steps=jnp.asarray(settings.max_steps),
        valid=valid,
        pins=fixed,
        shift=shift,
    )


def _own_cost(program: Program) -> Any:
    """`P`, without the rows and columns of slacks that it would be factored with."""
    P = getattr(program.P, "core", program.P)
    slacks = len(program.soft_cones)
    return P[:-slacks, :-slacks] if slacks and isinstance(P, Array) else P


def _is_valid(program: Program, gap: Any) -> Flag:
    program = jax.lax.stop_gradient(program)
    zeros = jnp.zeros_like(program.c)
    # A product with zeros is NaN exactly where a row is not finite.
    products = (program.A @ zeros, program.G @ zeros, program.quadratic(zeros))
    valid = all_finite(products, program.c, program.b, program.h, program.offset)
    valid &= jnp.all(program.cones.join(lambda cone: cone.valid()))
    if gap is not None:
        valid &= (gap > 0) & jnp.isfinite(gap)
    return materialised(valid)


def _finite(program: Program, valid: Flag) -> Program:
    def clean(data: Any) -> Any:
        return matrices.map_entries(lambda v: jnp.where(jnp.isfinite(v), v, 0), data)

    given = {k: getattr(program, k) for k in ("P", "c", "A", "b", "G", "h", "offset")}
    data = {name: clean(value) for name, value in given.items() if value is not None}
    # A barrier with a bad parameter has NaN derivatives, which no later mask can undo.
    cones = choose(valid, program.cones, jax.lax.stop_gradient(program.cones))
    fixed = jax.lax.stop_gradient(cones.degree(program.dtype))
    degree = jax.lax.stop_gradient(program.degree) + cones.degree(program.dtype) - fixed
    return program.replace(**data, cones=cones, degree=degree)


def make_solution(problem: Problem, task: Task, result: Run) -> Solution:
    """Undo the scaling and the sorting, and normalise a certificate."""
    program = task.program
    scale = task.scale
    outcome = result.outcome
    point = _normalised(task, outcome.point, outcome.status)
    objective = problem.sense * program.objective(point.x) / scale.cost
    gap = point.s @ program.masked(point.z) / scale.cost
    user = scale.to_user(Point(point.x, point.y, program.masked(point.z), point.s))

    r = jax.lax.stop_gradient(program.residual(point))
    primal = largest(r.equality / scale.equalities, program.masked(r.cone) / scale.rows)
    dual = largest(r.dual / scale.columns) / scale.cost

    x = user.x
    duals = dict(program.by_bound(user.z))
    zeros = jnp.zeros_like(user.x)
    if task.pins is not None:
        proof = (outcome.status == Code.INFEASIBLE) | (outcome.status == Code.UNBOUNDED)
        x, multiplier = task.pins.restored(user, (task.valid & ~proof).astype(x.dtype))
        for sign in duals:
            duals[sign] += jnp.where(-sign * multiplier > 0, -sign * multiplier, 0)
    rows = np.argsort(problem.cones.order) + program.bound_rows
    if np.all(np.diff(rows) == 1):
        rows = slice(program.bound_rows, None)
    n = problem.c.size
    k = program.ranges
    has_ranges = problem.C is not None
    lower = duals.get(-1, zeros)
    upper = duals.get(1, zeros)
    solution = Solution(
        x=x[:n],
        s=jnp.where(program.row_mask, user.s, INFINITY)[rows],
        y=user.y[: program.b.size - k],
        z=user.z[rows],
        z_lb=lower[:n],
        z_ub=upper[:n],
        z_l=lower[n : n + k] if has_ranges else None,
        z_u=upper[n : n + k] if has_ranges else None,
        objective=objective,
        gap=gap,
        status=status_of(outcome.status),
        steps=result.steps,
        primal_residual=primal,
        dual_residual=dual,
        history=result.history,
        stats=result.stats,
    )
    floats, rest = eqx.partition(solution, eqx.is_inexact_array)
    floats = choose(outcome.differentiable, floats, jax.lax.stop_gradient(floats))
    return eqx.combine(floats, rest)


def _normalised(task: Task, point: Point, status: Array) -> Point:
    """Scale a certificate to `bᵀy + hᵀz = −1` or `cᵀx = −1`, and clear the other side."""
    program = jax.lax.stop_gradient(task.program)
    cost = task.scale.cost
    fixed = jax.lax.stop_gradient(point)
    infeasible = status == Code.INFEASIBLE
    unbounded = status == Code.UNBOUNDED
    farkas = -cost / (program.b @ fixed.y + program.h @ fixed.z)
    primal = jnp.where(unbounded, -cost / (program.c @ fixed.x), ~infeasible)
    dual = jnp.where(infeasible, farkas, ~unbounded)
    point = choose(task.valid, point, zeros_like(point))
    return Point(primal * point.x, dual * point.y, dual * point.z, primal * point.s)


def lower_guess(guess: Guess, problem: Problem, program: Program) -> Point:
    """The guess in the program's rows. A dual that it does not give is NaN."""
    x = guess.x.astype(program.dtype)
    order = problem.cones.order

    def given(value: Array | None, size: int, default: float) -> Array:
        value = jnp.full(size, default) if value is None else value
        return value.astype(program.dtype)

    n = x.size
    k = program.ranges
    duals = {-1: given(guess.z_lb, n, jnp.nan), 1: given(guess.z_ub, n, jnp.nan)}
    y = given(guess.y, program.b.size - k, 0)
    if k:
        lower = given(guess.z_l, k, jnp.nan)
        upper = given(guess.z_u, k, jnp.nan)
        t = (program.A @ jnp.pad(x, (0, program.range_variables)))[-k:]
        slacks = []
        multiplier = jnp.nan_to_num(upper) - jnp.nan_to_num(lower)
        rest = program.c[n + k :].reshape(-1, k)
        for block, (sign, limit) in enumerate(soft_limits(problem)):
            # A slack's own dual is what the row's dual leaves of the penalty.
            excess = jnp.where(rest[block] > 0, jnp.maximum(sign * (limit - t), 0), 0)
            t = t + sign * excess
            rest = rest.at[block].add(sign * multiplier)
            slacks.append(excess)
        x = jnp.concatenate([x, t, *slacks])
        duals[-1] = jnp.concatenate([duals[-1], lower, rest.ravel()])
        duals[1] = jnp.concatenate([duals[1], upper, 0 * rest.ravel()])
        y = jnp.append(y, multiplier)
    s = program.h - program.rows(x)
    if guess.s is not None:
        slack = guess.s.astype(program.dtype)[order]
        rows = s[program.bound_rows :]
        s = s.at[program.bound_rows :].set(jnp.where(slack < INFINITY, slack, rows))
    z = [duals[sign] for sign in program.bounds]
    z.append(given(guess.z, order.size, jnp.nan)[order])
    return Point(x, y, jnp.concatenate(z), s)
