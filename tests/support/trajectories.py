"""A solver's states step by step, for tests of what holds along the way."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from gordax.presolve import presolve
from gordax.request import checked_request


def paper_lp(n, seed):
    """`c, A, b` of the random LPs of Nesterov (2008)."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 1, (n // 3, n))
    return rng.uniform(0, 1, n), A, A @ rng.uniform(0, 1, n)


@eqx.filter_jit
def _scan(problem, solver, gap, init, steps):
    settings = checked_request(problem, solver, None, False).settings
    task = solver.complete(presolve(problem, gap, init, settings))
    if solver.needs_interior:
        # These tests give a strictly feasible guess, which takes its place.
        task = dataclasses.replace(task, interior=task.program.central_point())
    fixed = solver.prepare(task)
    step = lambda state, _: (solver.step(task, fixed, state), state)  # noqa: E731
    return task, jax.lax.scan(step, solver.init(task, fixed), length=steps)[1]


def trajectory(problem, solver, steps, gap=None, init=None):
    """The scaled task, and each state up to the first that is within tolerance."""
    gap = None if gap is None else np.asarray(gap)
    task, states = jax.device_get(_scan(problem, solver, gap, init, steps))
    # A merit below 1 says that the residuals and the gap are met, as the papers ask.
    merit = states.monitor.best.merit
    last = np.flatnonzero((states.status >= 0) | (merit < 1))[0]
    assert merit[last] < 1
    return task, [jax.tree.map(lambda v, k=k: v[k], states) for k in range(last + 1)]
