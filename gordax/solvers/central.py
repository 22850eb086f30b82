"""The optimality conditions of a point on the central path."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..linear import newton_system
from ..program import Point
from ..trees import Tree, all_finite, choose, largest
from .base import Code, Conditions, Outcome, Solver, Task
from .landing import final_mu

_MAX_CAUTION = 1e8


def central_conditions(solver: Solver, task: Task, outcome: Outcome) -> Conditions:
    """The linear equations, and `z + μ∇F(s) = 0`.

    Each cone has the `μ` that it reached, so these hold at the point really returned.
    Where the run landed on a gap `ε`, every `μ` is `ε/ν` and moves with it.
    """
    program, point = task.program, outcome.point
    reached = program.cones.join(lambda c, s, z: c.local_gap(s, z), point.s, point.z)

    def residual(moved: Task, unknowns: tuple[Point, None]) -> tuple[Point, None]:
        point, mu = unknowns[0], reached
        if moved.gap is not None and task.gap is not None:
            change = final_mu(moved) - final_mu(task)
            mu += jnp.where(program.live & (outcome.status == Code.OPTIMAL), change, 0)
        r = moved.program.residual(point)
        centring = point.z + mu * moved.program.cones.gradient(point.s)
        return Point(r.dual, r.equality, r.cone, centring), None

    frozen, near, mu = jax.lax.stop_gradient((program, point, reached))
    # A derivative is ruled by the weakest directions, which float32 is quick to lose.
    system = newton_system(frozen, solver.linear_solver, program.dtype != jnp.float64)
    metric = frozen.cones.metric(near.s, mu)

    def solve(rhs: tuple[Point, None]) -> tuple[Point, None]:
        def attempt(caution: Array) -> Point:
            return system.factor(metric, caution, near).solve_refined(rhs[0])

        return with_rising_caution(attempt, rhs[0], near.s), None

    return Conditions(residual, solve)


def with_rising_caution(
    attempt: Callable[[Array], Tree], shape: Tree, like: Array
) -> Tree:
    """The first finite result of `attempt(caution)`, for cautions 1, 100, 10⁴ and so on.

    The whole batch shares the caution, so that the columns of a Jacobian share one
    factorisation. Each member still keeps its own first success.
    """

    def retry(state: tuple[Any, ...]) -> tuple[Any, ...]:
        result, done, caution = state
        result = choose(done, result, attempt(caution))
        return result, all_finite(result), 100 * caution

    def going(state: tuple[Any, ...]) -> Array:
        return eqxi.unvmap_any(~state[1]) & (state[2] <= _MAX_CAUTION)

    done = (jnp.sum(like) + largest(shape)) * 0 > 1
    start = (choose(done, shape, shape), done, jnp.ones((), like.dtype))
    return jax.lax.while_loop(going, retry, start)[0]
