"""The optimal value, and its derivative by the envelope theorem.

At a solution the Lagrangian is stationary in the point. So the value's derivative in the
data is that of the Lagrangian with the point held, and no Newton system is needed.
"""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .backend.precision import own_settings
from .cones import Cone, Nonnegative
from .derivative import Checkpoint, implicit_outcome
from .model import Problem, Solution, SolveError, Status, raise_on_failure
from .presolve import Code, Point, Task, final_mu
from .request import Init, Options, Request, checked_request
from .shapes import Count, Rows, Scalar
from .solve import answer, compiled, task_again
from .solvers import Solver
from .tracing import frozen
from .trees import choose

_Solved = tuple[Request, Checkpoint]
_OnCone = Float[Array, " dim"]

_VALUE_OF_FAILURE = {
    Code.INFEASIBLE: jnp.inf,
    Code.UNBOUNDED: -jnp.inf,
    Code.INVALID_INPUT: jnp.nan,
}


def optimal_value(
    problem: Problem,
    gap: Float[ArrayLike, ""] | None = None,
    *,
    solver: Solver | None = None,
    init: Init = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Scalar:
    """The least value of the objective, as a differentiable function of the data.

    With `gap=ε` it is the least value of the objective plus `μF(s)`, for the barrier `F` of
    all inequalities and `μ = ε/ν`. That is smooth in the data. Either way its gradient in
    `c` is exactly the `x` of `solve(problem, gap=gap)`, and takes no factorisation. With a
    gap, the gradient of the solution's `objective` is not `x`.

    Args:
        problem: What to solve. With `sense=-1`, the value is that of the maximisation.
        gap: As for `solve`.
        solver: As for `solve`.
        init: As for `solve`.
        throw: If false, the value is `inf` for an infeasible problem, `-inf` for an
            unbounded one, and NaN for invalid input. Their gradients are zero.
        options: Other arguments of `solve`.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a gordax.Problem, but is {type(problem)}.")
    request = checked_request(problem, solver, gap, False, init, **options)
    valued = _valued(request)
    if throw:
        try:
            valued = raise_on_failure(valued, problem, request.gap)
        except SolveError as error:
            raise SolveError(str(error), valued.solution) from None
    return problem.sense * valued.value


class _Valued(eqx.Module):
    value: Scalar
    solution: Solution

    @property
    def status(self) -> Status:
        return self.solution.status


@eqx.filter_jit
def _valued(request: Request) -> _Valued:
    with own_settings():
        solution, checkpoint = answer(frozen(request), None)
        if request.gap is not None and checkpoint.outcome.extra is not None:
            raise ValueError(
                f"With a gap, {type(request.solver).__name__} returns a point that is not on "
                "the central path, so optimal_value cannot use it. Use the default solver."
            )
        return _Valued(_value((request, checkpoint.without_empty_arrays())), solution)


@eqx.filter_custom_jvp
def _value(solved: _Solved) -> Scalar:
    return compiled(_at_solution, solved[0], solved, None)


@_value.def_jvp
def _value_jvp(
    primals: tuple[_Solved], tangents: tuple[_Solved]
) -> tuple[Scalar, Scalar]:
    (solved,) = primals
    ((change, _),) = tangents
    return _value(solved), compiled(_envelope, solved[0], solved, change)


def _at_solution(solved: _Solved, _: None) -> Scalar:
    request, checkpoint = solved
    outcome, analysis = checkpoint.restored(request.settings.precision)
    task = task_again(request, analysis)
    point = task.program.reset_masked(outcome.point)
    value = _lagrangian(task, point, _mu(task, outcome.status))
    failures = [outcome.status == code for code in _VALUE_OF_FAILURE]
    value = jnp.select(failures, list(_VALUE_OF_FAILURE.values()), value)
    return value.astype(request.problem.c.dtype)


def _envelope(solved: _Solved, change: Request) -> Scalar:
    """A higher derivative reaches the point here, through the implicit rule."""
    request, checkpoint = solved
    outcome, analysis = checkpoint.restored(request.settings.precision)
    task = task_again(request, analysis)
    point = implicit_outcome(task, outcome, request.solver).point
    point = choose(outcome.differentiable, point, task.program.central_point())
    fitted_mu = _fitted_mu(task, point)

    def lagrangian_at_point(request: Request) -> Scalar:
        moved = task_again(request, analysis)
        mu = _mu(moved, outcome.status)
        return _lagrangian(moved, point, jnp.where(mu > 0, mu, fitted_mu))

    _, slope = eqx.filter_jvp(lagrangian_at_point, (request,), (change,))
    dtype = request.problem.c.dtype
    if slope is None:
        return jnp.zeros((), dtype)
    return jnp.where(outcome.differentiable, slope, 0).astype(dtype)


def _mu(task: Task, status: Count) -> Rows:
    """Zero unless the run ended on a gap."""
    mu = jnp.where(status == Code.OPTIMAL, final_mu(task), 0)
    return task.program.masked(jnp.full_like(task.program.h, mu))


def _fitted_mu(task: Task, point: Point) -> Rows:
    """With no gap, a cone's parameter still acts through `μF`, where `z = −μ∇F(s)`."""

    def fitted(cone: Cone, s: _OnCone, z: _OnCone) -> _OnCone:
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(cone))):
            return jnp.zeros_like(s)
        mu = jnp.sum(abs(s * z)) / jnp.sum(abs(s * cone.gradient(s)))
        return jnp.full_like(s, mu)

    return task.program.cones.join(fitted, point.s, point.z)


def _lagrangian(task: Task, point: Point, mu: Rows) -> Scalar:
    """In the user's units. `mu` is constant on each curved cone."""
    program = task.program
    scale = task.scale
    residual = program.residual(point)

    def barrier(cone: Cone, s: _OnCone, mu: _OnCone) -> Scalar:
        if type(cone) is Nonnegative:
            return -jnp.sum(mu * jnp.log(s))
        # Without a weight, the barrier's own value is of no use, and may not be finite.
        inside = jnp.where(mu[0] > 0, s, jnp.asarray(cone.interior_point(), s.dtype))
        return mu[0] * cone.barrier(inside)

    slacks = jnp.where(program.flat_rows & (mu == 0), 1, point.s / scale.rows)
    total = program.objective(point.x) + point.y @ residual.equality
    total += program.masked(point.z) @ residual.cone
    return (total + jnp.sum(program.cones.join(barrier, slacks, mu))) / scale.cost
