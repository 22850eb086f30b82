"""The one derivative rule: the implicit function theorem at the returned point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from .solvers.base import Outcome, Solver, Task
from .solvers.driver import Run, Watch, run
from .trees import choose, flatten

FULL_PRECISION = "highest"
"""GPUs and TPUs multiply float32 matrices in less than float32 unless told this."""

SAVED = "gordax.run"
"""Names what a backward pass under `jax.checkpoint` must keep to avoid a second run."""


@eqx.filter_custom_jvp
def differentiable_run(task: Task, solver: Solver, watch: Watch) -> Run:
    """`run`, with derivatives of every order that never look at the iterations."""
    with jax.default_matmul_precision(FULL_PRECISION):
        return run(solver, task, watch)


@differentiable_run.def_jvp
def _differentiable_run_jvp(primals: Any, tangents: Any) -> tuple[Run, Any]:
    task, solver, _ = primals
    # Calling the wrapped function again is what gives the next order its rule.
    result = differentiable_run(*primals)
    result = jax.tree.map(lambda leaf: checkpoint_name(leaf, SAVED), result)
    with jax.default_matmul_precision(FULL_PRECISION):
        point, extra = _tangent(solver, task, tangents[0], result.outcome)
    blank = jax.tree.map(lambda _: None, result)
    return result, dataclasses.replace(
        blank, outcome=dataclasses.replace(blank.outcome, point=point, extra=extra)
    )


def _tangent(solver: Solver, task: Task, dtask: Any, outcome: Outcome) -> Any:
    """Solve `∂R/∂u du = −∂R/∂θ dθ` for the solver's conditions `R(θ, u) = 0`."""
    # A failed member is linearised at a harmless point, and its result is discarded.
    good = outcome.differentiable
    point = choose(good, outcome.point, task.program.central_point())
    outcome = dataclasses.replace(outcome, point=point)
    unknowns = (point, outcome.extra)
    conditions = solver.conditions(task, outcome)

    _, rhs = eqx.filter_jvp(
        lambda task: conditions.residual(task, unknowns), (task,), (dtask,)
    )
    rhs = jax.tree.map(
        lambda u, v: jnp.zeros_like(u) if v is None else -v, unknowns, rhs
    )
    # JAX transposes a linear solve only if every leaf of its right-hand side is linear.
    rhs, unravel = flatten(rhs)

    def jacobian(direction: Array) -> Array:
        residual = functools.partial(conditions.residual, task)
        return flatten(jax.jvp(residual, (unknowns,), (unravel(direction),))[1])[0]

    def masked(solve: Callable[[Any], Any]) -> Callable[[Any, Array], Array]:
        return lambda _, rhs: jnp.where(good, flatten(solve(unravel(rhs)))[0], 0)

    tangent = jax.lax.custom_linear_solve(
        jacobian,
        rhs,
        masked(conditions.solve),
        masked(conditions.transpose_solve or conditions.solve),
        symmetric=conditions.transpose_solve is None,
    )
    return unravel(tangent)
