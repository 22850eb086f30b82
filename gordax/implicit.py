"""The one derivative rule: the implicit function theorem at the returned point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .assemble import Survey, make_solution, make_task
from .backend import fused
from .problem import Problem
from .settings import Settings
from .solution import Solution
from .solvers.base import Outcome, Solver, Task
from .solvers.driver import Run, run
from .trees import choose, flatten

FULL_PRECISION = "highest"
"""GPUs and TPUs multiply float32 matrices in less than float32 unless told this."""


class Request(NamedTuple):
    problem: Problem
    gap: Any
    init: Any
    solver: Solver
    settings: Settings

    def task(self, survey: Survey | None = None) -> Task:
        task = make_task(self.problem, self.gap, self.init, self.settings, survey)
        return self.solver.complete(task)


class Answer(NamedTuple):
    """A solution, and all that its derivative keeps of the run."""

    solution: Solution
    outcome: Outcome
    survey: Survey


@eqx.filter_custom_jvp
def answer(request: Request) -> Answer:
    """Solve, with derivatives of every order that never look at the iterations."""
    # JAX 0.10 would trace again where no mesh has become an empty one.
    same = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with same, jax.default_matmul_precision(FULL_PRECISION):
        return _answer(request)


@eqx.filter_jit
def _answer(request: Request) -> Answer:
    """A derivative calls this a second time, and finds it traced."""

    def solve(request: Request, _: None) -> Answer:
        task = request.task()
        result = run(request.solver, task, request.settings.watch)
        solution = make_solution(request.problem, task, result)
        return Answer(solution, result.outcome, Survey.of(task, solution))

    return fused(solve, request)


@answer.def_jvp
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Answer, Any]:
    # Calling the wrapped function again is what gives the next order its rule.
    found = answer(*primals)
    # jaxlib 0.11 crashes where a sharded backward pass is handed an empty array.
    survey = jax.tree.map(
        lambda v: v if v.size else jax.ShapeDtypeStruct(v.shape, v.dtype), found.survey
    )
    fixed = (*primals, found.outcome, survey)
    with jax.default_matmul_precision(FULL_PRECISION):
        solution, outcome = fused(_answer_tangent, fixed, *tangents)
    blank = jax.tree.map(lambda _: None, found)
    solution = dataclasses.replace(solution, history=blank.solution.history)
    return found, blank._replace(solution=solution, outcome=outcome)


def _answer_tangent(fixed: tuple[Request, Outcome, Survey], change: Any) -> Any:
    """The data are scaled again here, so that a backward pass keeps no copy of them."""
    request, outcome, survey = fixed
    survey = jax.tree.map(
        lambda v: v if v.size else jnp.zeros(v.shape, v.dtype), survey
    )
    task, dtask = eqx.filter_jvp(lambda r: r.task(survey), (request,), (change,))
    point, extra = _tangent(request.solver, task, dtask, outcome)
    doutcome = Outcome(point, None, extra)  # pyright: ignore

    def solution(task: Task, outcome: Outcome) -> Solution:
        return make_solution(request.problem, task, Run(outcome, outcome.status, None))

    return eqx.filter_jvp(solution, (task, outcome), (dtask, doutcome))[1], doutcome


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
