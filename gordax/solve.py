"""`solve`: check the arguments, then problem → scaled program → loop → solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .backend.precision import own_settings
from .derivative.implicit import Request, answer
from .domain import DomainDriven, DomainProblem
from .domain.problem import gap_share
from .kkt.choice import with_patterns
from .model import RANKS, Problem, Progress, Solution, checked_guess, raise_on_failure
from .presolve.residuals import with_residuals, without_residuals
from .solvers import PredictorCorrector, Solver
from .solvers.settings import Settings
from .trees import is_traced, with_fields


def solve(
    problem: Problem | DomainProblem,
    solver: Solver | None = None,
    *,
    gap: Float[ArrayLike, ""] | None = None,
    init: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    verbose: bool = False,
    history: bool = False,
    callback: Callable[[int, Progress], Any] | None = None,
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
    limits = dict(rtol=rtol, atol=atol, max_steps=max_steps, precision=precision)
    watch = dict(verbose=verbose, history=history, callback=callback, stats=stats)
    request = checked_request(problem, solver, gap, False, init=init, **limits, **watch)
    return delivered(problem, solve_one(*request), throw, request.gap)


def checked_request(
    stated: Any, solver: Solver | None, gap: Any, is_batch: bool, /, **options: Any
) -> Request:
    """The arguments of `solve` or `solve_batch`, with their defaults filled in."""
    problem, solver = _conic_pair(stated, solver, gap)
    for name, rank in RANKS.items():
        shape = getattr(getattr(stated, name, getattr(problem, name)), "shape", ())
        if len(shape) > rank and not is_batch:
            raise ValueError(
                f"{name} has shape {shape}, with one axis too many. For a batch of "
                "problems use gordax.solve_batch, or jax.vmap."
            )
    if (init := options.pop("init", None)) is not None:
        init = checked_guess(init, stated._sizes(), is_batch)
        init = stated._lift(init) if isinstance(stated, DomainProblem) else init
    settings = Settings.of(problem, solver, is_batch, **options)
    # Each set of names would get its own compilation.
    problem = problem if problem.names is None else with_fields(problem, names=None)
    problem = with_patterns(problem, solver.linear_solver, is_batch)
    gap = _checked_gap(problem, gap, is_batch)
    return Request(problem, gap, init, solver, settings)


@eqx.filter_jit
def solve_one(
    problem: Problem, gap: Any, init: Any, solver: Solver, settings: Settings
) -> Solution:
    request = Request(problem, gap, init, solver, settings)
    with own_settings():
        if problem._squares and problem._squares.mixes and not request.is_widened:
            wider, init = with_residuals(problem, init)
            solution = answer(request._replace(problem=wider, init=init)).solution
            return without_residuals(solution, problem)
        share = gap_share(problem)
        if share is None:
            return answer(request).solution
        settings = eqx.tree_at(lambda s: s.watch.gap_share, settings, share)
        gap = None if gap is None else gap / share
        solution = answer(request._replace(gap=gap, settings=settings)).solution
        return dataclasses.replace(solution, gap=share * solution.gap)


def _conic_pair(problem: Any, solver: Any, gap: Any) -> tuple[Problem, Solver]:
    """The problem as solvers see it, and a solver that covers it."""
    if isinstance(problem, DomainProblem):
        problem = problem._conic()
        solver = DomainDriven() if solver is None else solver
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a gordax.Problem or DomainProblem, but is {type(problem)}."
        )
    solver = PredictorCorrector() if solver is None else solver
    if not isinstance(solver, Solver):
        raise ValueError(
            f"solver must be one such as gordax.PredictorCorrector(), but is {solver!r}."
        )
    solver.check(problem, gap is not None)
    return problem, solver


def delivered(stated: Any, solution: Solution, throw: bool, gap: Any) -> Solution:
    """The solution in the problem's own terms."""
    if isinstance(stated, DomainProblem):
        solution = stated._recover(solution)
    return raise_on_failure(solution, stated, gap) if throw else solution


def _checked_gap(problem: Problem, gap: Any, is_batch: bool) -> Any:
    if len(shape := np.shape(gap)) > is_batch:
        if is_batch:
            raise ValueError(f"gap must have at most one axis, but has shape {shape}.")
        raise ValueError(
            f"gap must be a scalar, but has shape {shape}. For a batch of gaps use "
            "gordax.solve_batch, or jax.vmap."
        )
    if gap is None or is_traced(gap):
        return None if gap is None else jnp.asarray(gap, problem.c.dtype)
    value = np.asarray(gap, problem.c.dtype)
    if not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"gap must be positive and finite, but is {gap}.")
    return value
