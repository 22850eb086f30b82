"""From a task to its outcome: the solver's runs, and a last check of their result."""

from typing import NamedTuple

import jax.numpy as jnp

from .. import tuning
from ..presolve import Code, Outcome, Run, Task
from ..reductions import all_finite
from ..shapes import Count, Flag
from ..trees import choose, first_of
from .base import Solver
from .loop import Loop
from .reporting import Reporting
from .statistics import error_estimate
from .termination import edge_error


def iterate(
    solver: Solver, task: Task, reporting: Reporting, spares_stragglers: bool
) -> Run:
    outcome, loop = solver.drive(task, Loop.fresh(task, reporting, spares_stragglers))
    check = _Check.of(task, outcome)
    point = choose(
        check.is_finite & task.valid, outcome.point, task.program.central_point()
    )
    outcome = Outcome(point, check.status(outcome.status), outcome.extra)

    stats = None
    if loop.tally is not None:
        tally = loop.tally._replace(
            method_status=check.status(loop.tally.method_status)
        )
        stats = tally.stats(error_estimate(task, outcome, solver.linear_solver))
    return Run(outcome, loop.steps, loop.log.history, stats)


class _Check(NamedTuple):
    """What can overrule the status of any solver."""

    is_valid: Flag
    is_finite: Flag
    has_poor_derivative: Flag

    @staticmethod
    def of(task: Task, outcome: Outcome) -> "_Check":
        program = task.program
        is_poor = jnp.array(False)
        if program.dtype != jnp.float64 and task.gap is None and program.P is not None:
            error = edge_error(program, task.criteria.norms, outcome.point)
            is_poor = (outcome.status == Code.OPTIMAL) & (
                error > tuning.EDGE_ERROR_LIMIT
            )
        return _Check(task.valid, all_finite(outcome.point), is_poor)

    def status(self, claimed: Count) -> Count:
        return first_of(
            (~self.is_valid, Code.INVALID_INPUT),
            (claimed == Code.RUNNING, Code.MAX_STEPS),
            (~self.is_finite | self.has_poor_derivative, Code.INACCURATE),
            otherwise=claimed,
        )
