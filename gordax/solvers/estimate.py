"""How far the `x` of an outcome is from the exact one."""

import jax.numpy as jnp

from .. import tuning
from ..kkt import newton_system
from ..trees import Scalar, largest
from .base import Code, Outcome, Solver, Task, final_mu
from .termination import newton_step


def error_estimate(solver: Solver, task: Task, outcome: Outcome) -> Scalar:
    """The largest error in an entry of `x`, in the user's units.

    It is twice a Newton step, which goes half of the way where a slack and its dual both
    vanish, plus the rounding of the result.
    """
    program, point, status = task.program, outcome.point, outcome.status
    goal = jnp.zeros_like(point.z)
    if task.gap is not None:
        # A solver with unknowns of its own has a pair that is not on the central path.
        centre = -final_mu(task) * program.cones.gradient(point.s)
        centre = centre if outcome.extra is None else point.z
        goal = jnp.where(status == Code.NO_INTERIOR, 0, centre)
    system = newton_system(program, solver.linear_solver, careful=True)
    d = newton_step(system, task.criteria.ruler, point, goal)
    errors = 2 * jnp.abs(d.x) + tuning.ROUNDING * program.data_eps * jnp.abs(point.x)
    error = largest((task.scale.columns * errors)[: d.x.size - program.range_variables])
    failed = (Code.INFEASIBLE, Code.UNBOUNDED, Code.INVALID_INPUT)
    known = ~jnp.any(status == jnp.array(failed, jnp.int32)) & (0 * largest(d.x) == 0)
    return jnp.where(known, error, jnp.inf)
