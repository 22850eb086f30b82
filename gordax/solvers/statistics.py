"""The `Stats` of a solve: who took its steps, and how large its error may be."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from lineax import AbstractLinearSolver

from .. import tuning
from ..kkt import newton_system
from ..model import status_of
from ..model.solution import Stats
from ..presolve import Code, Outcome, Task, final_mu
from ..presolve.outcome import is_one_of
from ..reductions import largest
from ..shapes import Count, Flag, Rows, Scalar
from ..trees import first_of
from .reporting import Stage
from .termination import hidden_error, newton_step


class Tally(NamedTuple):
    """The counts of the runs so far."""

    steps: Int[Array, " stages"]
    restarts: Count
    method_status: Count

    @staticmethod
    def empty() -> "Tally":
        return Tally(
            steps=jnp.zeros(len(Stage), jnp.int32),
            restarts=jnp.zeros((), jnp.int32),
            method_status=jnp.asarray(Code.RUNNING, jnp.int32),
        )

    def after_run(
        self, stage: Count, has_run: Flag, steps: Count, restarts: Count, status: Count
    ) -> "Tally":
        # A method that cannot start has the status of its start.
        speaks_for_method = has_run & (stage != Stage.FINISH)
        return Tally(
            steps=self.steps + jnp.where(stage == np.arange(len(Stage)), steps, 0),
            restarts=self.restarts + restarts,
            method_status=first_of(
                (speaks_for_method, status), otherwise=self.method_status
            ),
        )

    def stats(self, error: Scalar) -> Stats:
        start, method, finish = self.steps
        status = status_of(self.method_status)
        return Stats(error, start, method, finish, status, self.restarts)


def error_estimate(
    task: Task, outcome: Outcome, linear_solver: AbstractLinearSolver | None
) -> Scalar:
    """The largest error in an entry of `x`, in the user's units.

    It is twice a Newton step, which goes half of the way where a slack and its dual both
    vanish, plus the rounding of the result.
    """
    program = task.program
    norms = task.criteria.norms
    point = outcome.point
    system = newton_system(program, linear_solver, careful=True)
    d = newton_step(system, norms, point, _exact_dual(task, outcome))
    errors = 2 * jnp.abs(d.x) + tuning.ROUNDING * program.data_eps * jnp.abs(point.x)
    if task.gap is None:
        errors += hidden_error(program, norms, point, d)
    stated = slice(program.decisions or program.c.size - program.range_variables)
    error = largest((task.scale.columns * errors)[stated])

    has_no_solution = is_one_of(
        outcome.status, Code.INFEASIBLE, Code.UNBOUNDED, Code.INVALID_INPUT
    )
    return jnp.where(~has_no_solution & jnp.isfinite(largest(d.x)), error, jnp.inf)


def _exact_dual(task: Task, outcome: Outcome) -> Rows:
    """`−μ∇F(s)`, for the `μ` that the outcome was meant to have."""
    point = outcome.point
    if task.gap is None:
        return jnp.zeros_like(point.z)
    if outcome.extra is None:
        z = -final_mu(task) * task.program.cones.gradient(point.s)
    else:
        # A solver with unknowns of its own has a pair that is not on the central path.
        z = point.z
    return jnp.where(outcome.status == Code.NO_INTERIOR, 0, z)
