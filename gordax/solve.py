"""A solve and its derivative, from end to end.

    solve:       check → presolve → iterate  → postsolve
    derivative:          presolve → implicit → postsolve

The derivative never looks at the iterations. It differentiates the presolve and the
postsolve as they are, and joins them by the implicit function theorem.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from .backend import staged_call
from .backend.precision import own_settings, with_x64
from .derivative import Checkpoint, implicit_outcome
from .domain import DomainProblem
from .domain.problem import gap_share
from .model import Problem, Progress, Solution, raise_on_failure
from .presolve import Analysis, Run, Task, postsolve, presolve, presolve_again
from .presolve.chordal import Decomposition
from .presolve.residuals import with_residuals, without_residuals
from .request import Gap, Init, Request, checked_request
from .solvers import Solver, iterate
from .tracing import frozen

Linear = TypeVar("Linear")
Result = TypeVar("Result")
Fixed = TypeVar("Fixed")


def solve(
    problem: Problem | DomainProblem,
    solver: Solver | None = None,
    *,
    gap: Float[ArrayLike, ""] | None = None,
    init: Init = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    verbose: bool = False,
    history: bool = False,
    callback: Callable[[int, Progress], bool | None] | None = None,
    precision: str | None = None,
    stats: bool = False,
) -> Solution:
    """Solve a problem. Every output is differentiable in the data and in `gap`.

    Args:
        problem: What to solve.
        solver: The method; by default `PredictorCorrector()`, or `DomainDriven()` for a
            `DomainProblem`, which the others solve through its conic hull.
        gap: Return a point strictly inside the inequalities, whose duality gap `sᵀz` equals
            this. That point is smooth in the data. Without it, solve to tolerance.
        init: An earlier `Solution`, or a `Guess`, to start from.
        rtol: The relative tolerance. Each constraint must have `|residual| ≤ atol +
            rtol·(|bᵢ| + Σⱼ|aᵢⱼxⱼ|)`, and the dual equation likewise. The estimated error
            in `x` may be ten times the tolerance. The default is 1e-8 for float64 data,
            1e-6 for float32 data, and 1e-4 where the `precision` is float32.
        atol: The absolute tolerance. If only one of `rtol` and `atol` is given, the other
            takes the same value.
        max_steps: The step limit; each solver has its own default.
        throw: Whether any status but `optimal` raises. Outside `jit`, the error is a
            `SolveError` that carries the solution.
        verbose: Whether to print a row for each step.
        history: Whether to record each step in the solution's `history`.
        callback: Called on the host as `callback(step, progress)`. A true result ends
            the run at its best point, with the status `max_steps`.
        precision: The type that the solver computes in, `"float64"` or `"float32"`.
            Results keep the type of the data. The default is float64 on a CPU or GPU,
            whatever `jax_enable_x64` says, and the data's type elsewhere.
        stats: Whether to fill the solution's `stats`, at the cost of one factorisation.
    """
    request = checked_request(
        problem,
        solver,
        gap,
        False,
        init=init,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        precision=precision,
        verbose=verbose,
        history=history,
        callback=callback,
        stats=stats,
    )
    solution = solve_one(request)
    return delivered(problem, solution, throw, request.gap)


class Answer(NamedTuple):
    solution: Solution
    checkpoint: Checkpoint


def solve_one(request: Request) -> Solution:
    solution, _ = _restated(request, None)
    return solution


def solve_and_revise(
    request: Request, revised: Callable[[Problem, Solution], Problem]
) -> Solution:
    """The solution, with the derivative of a problem that is made once it is known. That
    problem must have the same values as the request's."""
    solution, known = _restated(frozen(request), None)
    problem = revised(request.problem, solution)
    solution, _ = _restated(request._replace(problem=problem), known)
    return solution


@eqx.filter_jit
def _restated(request: Request, known: Answer | None) -> tuple[Solution, Answer]:
    """Some kinds of problem are first restated, by steps that JAX can differentiate."""
    problem = request.problem
    with own_settings():
        if request.may_split_cones and (decomposition := Decomposition.of(problem)):
            return _with_cones_split(request, decomposition, known)
        if problem._squares and problem._squares.mixes and not request.is_widened:
            return _with_residuals_as_variables(request, known)
        if (share := gap_share(problem)) is not None:
            return _with_the_gap_of_the_sets(request, share, known)
        result = answer(request, known)
        return result.solution, result


def delivered(
    stated: Problem | DomainProblem, solution: Solution, throw: bool, gap: Gap
) -> Solution:
    """The solution in the problem's own terms, or the error that its status stands for."""
    if isinstance(stated, DomainProblem):
        solution = stated._recover(solution)
    return raise_on_failure(solution, stated, gap) if throw else solution


@eqx.filter_custom_jvp
def answer(request: Request, known: Answer | None) -> Answer:
    """The solve, unless it is `known`. `_answer_jvp` attaches derivatives of every order."""
    if known is not None:
        return known
    # JAX 0.10 would trace again where no mesh has become an empty one.
    same_mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with same_mesh, own_settings():
        return _compiled_answer(request)


@eqx.filter_jit
def _compiled_answer(request: Request) -> Answer:
    """A derivative calls this a second time, and finds it traced."""
    return compiled(_forward, request, request, None)


def _forward(request: Request, _: None) -> Answer:
    problem = request.problem
    solver = request.solver
    task = solver.complete(
        presolve(problem, request.gap, request.guess, request.settings)
    )
    run = iterate(solver, task, request.reporting, request.spares_stragglers)
    solution = postsolve(problem, task, run)
    checkpoint = Checkpoint(run.outcome, Analysis.of(task, solution))
    return Answer(solution, checkpoint.stored_as(problem.c.dtype))


@answer.def_jvp
def _answer_jvp(
    primals: tuple[Request, Answer | None], tangents: tuple[Request, Answer | None]
) -> tuple[Answer, Answer]:
    request, known = primals
    change, _ = tangents
    # Calling the wrapped function again is what gives the next order its rule.
    result = answer(request, known)
    fixed = (request, result.checkpoint.without_empty_arrays())
    tangent = compiled(_tangent, request, fixed, change)
    # The records of the run have no derivative.
    constant = jax.tree.map(lambda _: None, result)
    records = constant.solution
    tangent = dataclasses.replace(tangent, history=records.history, stats=records.stats)
    return result, Answer(tangent, constant.checkpoint)


def _tangent(fixed: tuple[Request, Checkpoint], change: Request) -> Solution:
    """The data are scaled again here, so that a backward pass keeps no copy of them."""
    request, checkpoint = fixed
    outcome, analysis = checkpoint.restored(request.settings.precision)

    def solution_of(request: Request) -> Solution:
        task = task_again(request, analysis)
        moved = implicit_outcome(task, outcome, request.solver)
        no_steps = jnp.zeros_like(outcome.status)
        return postsolve(request.problem, task, Run(moved, no_steps))

    _, tangent = eqx.filter_jvp(solution_of, (request,), (change,))
    return tangent


def task_again(request: Request, analysis: Analysis) -> Task:
    """The task that the solve worked on, as a smooth function of the request."""
    task = presolve_again(
        request.problem, request.gap, request.guess, request.settings, analysis
    )
    return request.solver.complete(task)


def compiled(
    function: Callable[[Fixed, Linear], Result],
    request: Request,
    fixed: Fixed,
    linear: Linear,
) -> Result:
    """`function(fixed, linear)` as one primitive, in the arithmetic of the request."""
    if request.is_widened:
        function = functools.partial(with_x64, function)
    with own_settings():
        return staged_call(function, fixed, linear)


def _with_residuals_as_variables(
    request: Request, known: Answer | None
) -> tuple[Solution, Answer]:
    """Forming a sum of squares would lose half of the arithmetic's digits."""
    wider, guess = with_residuals(request.problem, request.guess)
    result = answer(request._replace(problem=wider, guess=guess), known)
    return without_residuals(result.solution, request.problem), result


def _with_cones_split(
    request: Request, decomposition: Decomposition, known: Answer | None
) -> tuple[Solution, Answer]:
    guess = decomposition.guess(request.guess)
    split = request._replace(problem=decomposition.problem(), guess=guess)
    solution, result = _restated(split, known)
    return decomposition.restored(solution), result


def _with_the_gap_of_the_sets(
    request: Request, share: Float[ArrayLike, ""], known: Answer | None
) -> tuple[Solution, Answer]:
    """The gap of a `DomainProblem` is this `share` of that of its conic hull."""
    gap = None if request.gap is None else request.gap / share
    reporting = dataclasses.replace(request.reporting, gap_share=share)
    result = answer(request._replace(gap=gap, reporting=reporting), known)
    solution = dataclasses.replace(result.solution, gap=share * result.solution.gap)
    return solution, result
