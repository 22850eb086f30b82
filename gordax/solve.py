"""`solve`: check the arguments, then problem → scaled program → loop → solution."""

import copy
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
from .domain.gap import gap_share
from .kkt.choice import with_patterns
from .model.failures import raise_on_failure
from .model.guess import Guess, checked_guess
from .model.problem import RANKS, Problem
from .model.solution import Progress, Solution
from .solvers import PredictorCorrector, Solver
from .solvers.settings import Settings
from .trees import is_traced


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
    limits = rtol, atol, max_steps
    request = checked_request(
        problem,
        solver,
        gap,
        init,
        *limits,
        verbose,
        history,
        callback,
        precision,
        stats,
    )
    return delivered(problem, solve_one(*request), throw, request.gap)


def checked_request(
    stated: Problem | DomainProblem,
    solver: Solver | None,
    gap: Any,
    init: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = None,
    verbose: bool = False,
    history: bool = False,
    callback: Callable[[int, Progress], Any] | None = None,
    precision: Any = None,
    stats: bool = False,
) -> Request:
    """The arguments of `solve`, with their defaults filled in."""
    problem, solver = conic_pair(stated, solver, gap)
    for name, rank in RANKS.items():
        field = getattr(stated, name, getattr(problem, name))
        shape = getattr(field, "shape", ())
        if len(shape) > rank:
            raise ValueError(
                f"{name} has shape {shape}, with one axis too many. For a batch of "
                "problems use gordax.solve_batch, or jax.vmap."
            )
    if np.ndim(gap) != 0:  # pyright: ignore
        raise ValueError(
            f"gap must be a scalar, but has shape {np.shape(gap)}. For a batch of gaps "  # pyright: ignore
            "use gordax.solve_batch, or jax.vmap."
        )
    settings = Settings.of(
        problem,
        solver,
        rtol,
        atol,
        max_steps,
        verbose,
        history,
        callback,
        precision=precision,
        stats=stats,
    )
    gap, init = checked_gap(problem, gap), conic_guess(init, stated, batched=False)
    problem = with_patterns(anonymous(problem), solver.linear_solver, is_batch=False)
    return Request(problem, gap, init, solver, settings)


@eqx.filter_jit
def solve_one(
    problem: Problem, gap: Any, init: Any, solver: Solver, settings: Settings
) -> Solution:
    with own_settings():
        share = gap_share(problem)
        if share is None:
            return answer(Request(problem, gap, init, solver, settings)).solution
        settings = eqx.tree_at(lambda s: s.watch.gap_share, settings, share)
        gap = None if gap is None else gap / share
        solution = answer(Request(problem, gap, init, solver, settings)).solution
        return dataclasses.replace(solution, gap=share * solution.gap)


def conic_pair(
    problem: Problem | DomainProblem, solver: Solver | None, gap: Any
) -> tuple[Problem, Solver]:
    """The problem as solvers see it, and a solver that covers it."""
    if isinstance(problem, DomainProblem):
        problem, solver = problem._conic(), DomainDriven() if solver is None else solver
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


def conic_guess(
    init: Any, problem: Problem | DomainProblem, batched: bool
) -> Guess | None:
    if init is None:
        return None
    guess = checked_guess(init, problem._sizes(), batched)
    return problem._lift(guess) if isinstance(problem, DomainProblem) else guess


def delivered(
    problem: Problem | DomainProblem, solution: Solution, throw: bool, gap: Any = None
) -> Solution:
    """The solution in the problem's own terms."""
    if isinstance(problem, DomainProblem):
        solution = problem._recover(solution)
    return raise_on_failure(solution, problem, gap) if throw else solution


def checked_gap(problem: Problem, gap: Any) -> Any:
    if gap is None or is_traced(gap):
        return None if gap is None else jnp.asarray(gap, problem.c.dtype)
    value = np.asarray(gap, problem.c.dtype)
    if not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"gap must be positive and finite, but is {gap}.")
    return value


def anonymous(problem: Problem) -> Problem:
    """The problem without its names, which would each get their own compilation."""
    if problem.names is None:
        return problem
    problem = copy.copy(problem)
    object.__setattr__(problem, "names", None)
    return problem
