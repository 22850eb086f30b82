"""The arguments of a solve, checked and with their defaults filled in."""

from typing import NamedTuple, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float

from .backend.precision import working_type
from .domain import DomainDriven, DomainProblem
from .kkt.choice import with_patterns
from .model import RANKS, Guess, Problem, Solution, checked_guess
from .presolve import Settings
from .presolve.program import default_tolerance
from .solvers import PredictorCorrector, Solver
from .solvers.reporting import Callback, Reporting
from .tracing import is_traced
from .trees import with_fields

Init = Solution | Guess | Float[ArrayLike, "*batch n"] | None
Gap = Float[ArrayLike, "*#batch"] | None


class Options(TypedDict, total=False):
    """The keywords of `solve` that every entry point passes on as they are."""

    rtol: float | None
    atol: float | None
    max_steps: int | None
    precision: str | None
    verbose: bool
    history: bool
    callback: Callback | None
    stats: bool


class Request(NamedTuple):
    """A conic problem, and all that says how to solve it."""

    problem: Problem
    gap: Gap
    guess: Guess | None
    solver: Solver
    settings: Settings
    reporting: Reporting
    spares_stragglers: bool
    """Whether the slowest members of a batch in lock-step end in a loop of their own."""

    @property
    def may_split_cones(self) -> bool:
        """The cliques of a cone have another barrier, and so another central path."""
        is_default = (
            type(self.solver) is PredictorCorrector
            and self.solver.linear_solver is None
        )
        return is_default and self.gap is None

    @property
    def is_widened(self) -> bool:
        """Whether the arithmetic has more digits than the data."""
        return self.settings.precision.itemsize > self.problem.c.dtype.itemsize


def checked_request(
    stated: Problem | DomainProblem,
    solver: Solver | None,
    gap: Gap,
    is_batch: bool,
    /,
    init: Init = None,
    **options: Unpack[Options],
) -> Request:
    """Raise `ValueError` for arguments of `solve` or `solve_batch` that cannot be right."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"solve got an unexpected keyword argument {min(unknown)!r}.")
    problem = _conic(stated)
    solver = _checked_solver(stated, solver)
    solver.check(problem, gap is not None)
    if not is_batch:
        _check_is_single(stated, problem)
    guess = _checked_guess(stated, init, is_batch)
    settings = _checked_settings(problem, solver, options)
    reporting = _checked_reporting(problem, settings, options)

    if problem.names is not None:
        # Each set of names would get its own compilation.
        problem = with_fields(problem, names=None)
    # Inside the solve every array is traced, and no pattern can be seen.
    problem = with_patterns(problem, solver.linear_solver, is_batch)
    gap = _checked_gap(gap, problem.c.dtype, is_batch)
    spares_stragglers = is_batch and not reporting.verbose
    return Request(problem, gap, guess, solver, settings, reporting, spares_stragglers)


def _conic(stated: Problem | DomainProblem) -> Problem:
    if isinstance(stated, DomainProblem):
        return stated._conic()
    if not isinstance(stated, Problem):
        raise ValueError(
            f"problem must be a gordax.Problem or DomainProblem, but is {type(stated)}."
        )
    return stated


def _checked_solver(stated: Problem | DomainProblem, solver: Solver | None) -> Solver:
    if solver is None:
        return (
            DomainDriven()
            if isinstance(stated, DomainProblem)
            else PredictorCorrector()
        )
    if not isinstance(solver, Solver):
        raise ValueError(
            f"solver must be one such as gordax.PredictorCorrector(), but is {solver!r}."
        )
    return solver


def _check_is_single(stated: Problem | DomainProblem, problem: Problem) -> None:
    for name, rank in RANKS.items():
        # The message gives the shape of the field as the user wrote it.
        field = getattr(stated if hasattr(stated, name) else problem, name)
        if field is not None and len(field.shape) > rank:
            raise ValueError(
                f"{name} has shape {field.shape}, with one axis too many. For a batch of "
                "problems use gordax.solve_batch, or jax.vmap."
            )


def _checked_guess(
    stated: Problem | DomainProblem, init: Init, is_batch: bool
) -> Guess | None:
    if init is None:
        return None
    guess = checked_guess(init, stated._sizes(), is_batch)
    return stated._lift(guess) if isinstance(stated, DomainProblem) else guess


def _checked_settings(problem: Problem, solver: Solver, options: Options) -> Settings:
    dtype = problem.c.dtype
    precision = working_type(options.get("precision"), dtype)
    rtol = options.get("rtol")
    atol = options.get("atol")
    max_steps = options.get("max_steps")
    if rtol is None:
        default = default_tolerance(precision, float(np.finfo(dtype).eps))
        rtol = default if atol is None else atol
    if atol is None:
        atol = rtol
    if max_steps is None:
        max_steps = solver.step_limit(problem)
    return Settings(
        rtol=_checked_number("rtol", rtol, dtype),
        atol=_checked_number("atol", atol, dtype),
        max_steps=_checked_number("max_steps", max_steps, np.int32),
        precision=precision,
    )


def _checked_reporting(
    problem: Problem, settings: Settings, options: Options
) -> Reporting:
    history_rows = 0
    if options.get("history"):
        if is_traced(settings.max_steps):
            raise ValueError("history=True needs a max_steps that is not traced.")
        history_rows = np.asarray(settings.max_steps).item() + 1
    return Reporting(
        verbose=bool(options.get("verbose")),
        history_rows=history_rows,
        callback=options.get("callback"),
        stats=bool(options.get("stats")),
        sense=problem.sense,
    )


def _checked_number(name: str, value: ArrayLike, dtype: DTypeLike) -> ArrayLike:
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if np.ndim(value) != 0 or not 0 <= np.asarray(value).item() < 2**31:
        raise ValueError(f"{name} must be a number from 0 up, but is {value}.")
    return np.asarray(value, dtype)


def _checked_gap(gap: Gap, dtype: DTypeLike, is_batch: bool) -> Gap:
    if gap is None:
        return None
    shape = np.shape(gap)
    if is_batch and len(shape) > 1:
        raise ValueError(f"gap must have at most one axis, but has shape {shape}.")
    if not is_batch and len(shape) > 0:
        raise ValueError(
            f"gap must be a scalar, but has shape {shape}. For a batch of gaps use "
            "gordax.solve_batch, or jax.vmap."
        )
    if is_traced(gap):
        return jnp.asarray(gap, dtype)
    value = np.asarray(gap, dtype)
    if not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"gap must be positive and finite, but is {gap}.")
    return value
