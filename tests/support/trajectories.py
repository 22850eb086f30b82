"""A solver's states step by step, for tests of what holds along the way."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from gordax.solvers.assemble import make_task
from gordax.solvers.settings import Settings


def paper_lp(n, seed):
    """`c, A, b` of the random LPs of Nesterov (2008)."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 1, (n // 3, n))
    return rng.uniform(0, 1, n), A, A @ rng.uniform(0, 1, n)


@eqx.filter_jit
def _scan(problem, solver, gap, init, steps):
    settings = Settings.of(problem, solver, is_batch=False)
    task = solver.complete(make_task(problem, gap, init, settings, None))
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
    # A rank below 1 says that the residuals and the gap are met, as the papers ask.
    last = np.flatnonzero((states.status >= 0) | (states.rank < 1))[0]
    assert states.rank[last] < 1
    return task, [jax.tree.map(lambda v, k=k: v[k], states) for k in range(last + 1)]
