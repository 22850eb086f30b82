"""The one derivative rule: the implicit function theorem at the returned point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend import staged_call
from ..backend.precision import cast, from_pairs, in_pairs, own_settings, with_x64
from ..model import Problem, Solution
from ..solvers.assemble import Survey, make_solution, make_task
from ..solvers.base import Outcome, Solver, Task
from ..solvers.driver import Run, run
from ..solvers.settings import Settings
from ..trees import choose, flatten


class Request(NamedTuple):
    problem: Problem
    gap: Any
    init: Any
    solver: Solver
    settings: Settings

    @property
    def is_widened(self) -> bool:
        """Whether the arithmetic has more digits than the data."""
        return self.settings.precision.itemsize > self.problem.c.dtype.itemsize

    def task(self, survey: Survey | None = None) -> Task:
        task = make_task(self.problem, self.gap, self.init, self.settings, survey)
        return self.solver.complete(task)

    def compiled(self, function: Callable[..., Any], fixed: Any, linear: Any) -> Any:
        """`function(fixed, linear)` as one primitive, in which float64 may be used."""
        if self.is_widened:
            function = functools.partial(with_x64, function)
        with own_settings():
            return staged_call(function, fixed, linear)

    def solution(self, task: Task, result: Run) -> Solution:
        return cast(make_solution(self.problem, task, result), self.problem.c.dtype)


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
    with same, own_settings():
        return _answer(request)


@eqx.filter_jit
def _answer(request: Request) -> Answer:
    """A derivative calls this a second time, and finds it traced."""

    def solve(request: Request, _: None) -> Answer:
        task = request.task()
        result = run(request.solver, task, request.settings.watch)
        solution = request.solution(task, result)
        outcome = result.outcome
        survey = cast(Survey.of(task, solution), request.problem.c.dtype)
        outcome = in_pairs(outcome) if request.is_widened else outcome
        return Answer(solution, outcome, survey)

    return request.compiled(solve, request, None)


@answer.def_jvp
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Answer, Any]:
    # Calling the wrapped function again is what gives the next order its rule.
    (request,) = primals
    found = answer(*primals)
    solution = request.compiled(_answer_tangent, kept(request, found), *tangents)
    blank = jax.tree.map(lambda _: None, found)
    records = dict(history=blank.solution.history, stats=blank.solution.stats)
    solution = dataclasses.replace(solution, **records)
    return found, blank._replace(solution=solution)


def kept(request: Request, found: Answer) -> tuple[Request, Outcome, Survey]:
    """All that a derivative needs of an answer."""
    # jaxlib 0.11 crashes where a sharded backward pass is handed an empty array.
    return request, found.outcome, _where_empty(jax.ShapeDtypeStruct, found.survey)


def restored(fixed: tuple[Request, Outcome, Survey]) -> tuple[Request, Outcome, Survey]:
    """What `kept` made of an answer, in the type of the arithmetic."""
    request, outcome, survey = from_pairs(fixed)
    survey = _where_empty(jnp.zeros, survey)
    return request, outcome, cast(survey, request.settings.precision)


def _where_empty(make: Callable[..., Any], survey: Survey) -> Survey:
    return jax.tree.map(lambda v: v if v.size else make(v.shape, v.dtype), survey)


def followed(task: Task, outcome: Outcome, solver: Solver) -> Outcome:
    """The outcome of a run, with the derivatives that the task gives it."""
    # A masked row's dual is below the range of a pair.
    found = dataclasses.replace(outcome, point=task.program.reset_masked(outcome.point))
    return _implicit(task, jax.lax.stop_gradient(found), solver)


def _answer_tangent(fixed: tuple[Request, Outcome, Survey], change: Any) -> Any:
    """The data are scaled again here, so that a backward pass keeps no copy of them."""
    request, outcome, survey = restored(fixed)

    def solution(request: Request) -> Solution:
        task = request.task(survey)
        found = followed(task, outcome, request.solver)
        return request.solution(task, Run(found, found.status))

    return eqx.filter_jvp(solution, (request,), (change,))[1]


@eqx.filter_custom_jvp
def _implicit(task: Task, outcome: Outcome, solver: Solver) -> Outcome:
    """The outcome, as a function of the task. Its tangents stay in the type of the
    arithmetic, since a second derivative would magnify their rounding."""
    return outcome


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Outcome, Any]:
    task, _, solver = primals
    with own_settings():
        outcome = _implicit(*primals)
        point, extra = _tangent(solver, task, tangents[0], outcome)
    return outcome, Outcome(point, None, extra)  # pyright: ignore


def _tangent(solver: Solver, task: Task, dtask: Any, outcome: Outcome) -> Any:
    """Solve `∂R/∂u du = −∂R/∂θ dθ` for the solver's conditions `R(θ, u) = 0`."""
    # A failed member is linearised at a harmless point, and its result is discarded.
    good = outcome.differentiable
    point = choose(good, outcome.point, task.program.central_point())
    outcome = dataclasses.replace(outcome, point=point)
    at = point, outcome.extra
    residual, solve, transposed = solver.conditions(task, outcome)

    _, rhs = eqx.filter_jvp(lambda t: residual(t, at), (task,), (dtask,))
    rhs = jax.tree.map(lambda u, v: jnp.zeros_like(u) if v is None else -v, at, rhs)
    # JAX transposes a linear solve only if every leaf of its right-hand side is linear.
    rhs, unravel = flatten(rhs)

    def jacobian(direction: Array) -> Array:
        _, change = jax.jvp(lambda u: residual(task, u), (at,), (unravel(direction),))
        return flatten(change)[0]

    def masked(solve: Callable[[Any], Any]) -> Callable[[Any, Array], Array]:
        return lambda _, rhs: jnp.where(good, flatten(solve(unravel(rhs)))[0], 0)

    solves = masked(solve), masked(transposed or solve)
    is_symmetric = transposed is None
    return unravel(jax.lax.custom_linear_solve(jacobian, rhs, *solves, is_symmetric))
