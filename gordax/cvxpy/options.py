"""Read the `solver` and `solver_args` of a program written for cvxpylayers."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from cvxpy.settings import SOLVERS
from jaxtyping import ArrayLike

import gordax as gx

from ..backend.precision import working_type
from ..presolve.program import default_tolerance

STEP_LIMITS = ("max_iters", "max_iter")
"""Other solvers' words for `max_steps`."""
_PASSED_ON = (
    "gap",
    "rtol",
    "atol",
    "max_steps",
    "throw",
    "verbose",
    "history",
    "precision",
    "stats",
)
_TOLERANCES = dict(
    rtol=("eps", "eps_rel", "reltol", "tol_gap_rel", "tol_feas"),
    atol=("eps", "eps_abs", "abstol", "tol_gap_abs"),
)
# These choose or tune another solver, and say nothing of the answer.
_IGNORED = (
    "solve_method",
    "mode",
    "n_jobs_forward",
    "n_jobs_backward",
    "use_indirect",
    "acceleration_lookback",
    "normalize",
    "scale",
    "alpha",
    "rho_x",
    "eps_infeas",
)
_KNOWN = {*_PASSED_ON, *_IGNORED, *STEP_LIMITS}.union(*_TOLERANCES.values())


class _Foreign(NamedTuple):
    """A tolerance in the words of another solver, which works in float64."""

    name: str
    value: float


Callback: TypeAlias = Callable[[int, gx.Progress], bool | None]
Option: TypeAlias = (
    ArrayLike | str | gx.Solver | gx.Solution | gx.Guess | Callback | _Foreign | None
)
"""The value of a keyword that CVXPY, or a program written for it, passes by name."""
Options: TypeAlias = dict[str, Option]


def checked_solver(solver: gx.Solver | str | None) -> gx.Solver | None:
    """A gordax solver as it is; the name of another solver stands for the default."""
    if not isinstance(solver, str):
        return solver
    if solver.upper() not in (*SOLVERS, "DIFFCP", "GORDAX"):
        raise ValueError(
            "solver must be one such as gordax.PredictorCorrector(), or a name that "
            f"CVXPY knows, but is {solver!r}."
        )
    return None


def translated(solver_args: Mapping[str, Option] | None) -> Options:
    """`solver_args` by the names of `gordax.solve`, so that later ones can override."""
    arguments = solver_args or {}
    for name in sorted(arguments.keys() - _KNOWN):
        warnings.warn(f"gordax ignores solver_args[{name!r}].", stacklevel=3)
    options: Options = {}
    for key, synonyms in _TOLERANCES.items():
        tolerances = [_tolerance(k, arguments[k]) for k in synonyms if k in arguments]
        if tolerances:
            options[key] = min(tolerances, key=lambda tolerance: tolerance.value)
    for name in STEP_LIMITS:
        if name in arguments:
            options["max_steps"] = arguments[name]
    return options | {k: v for k, v in arguments.items() if k in _PASSED_ON}


def attainable(options: Options, dtype: np.dtype) -> Options:
    """The arguments of `gordax.solve`, with no tolerance that its precision cannot meet.

    A residual may reach `atol + rtol·size`, so the looser of the two decides.
    """
    foreign = {k: v for k, v in options.items() if isinstance(v, _Foreign)}
    options = {**options, **{k: v.value for k, v in foreign.items()}}
    tolerances = [key for key in _TOLERANCES if options.get(key) is not None]
    if not foreign or len(foreign) < len(tolerances):
        return options
    name, asked = max(foreign.values(), key=lambda tolerance: tolerance.value)
    precision = working_type(options.get("precision"), dtype)  # pyright: ignore[reportArgumentType]
    if asked == 0 and len(foreign) == 1:
        # This switches one test off, and leaves the other at its default.
        default = default_tolerance(precision, float(np.finfo(dtype).eps))
        return {"rtol": default, "atol": default, **options}
    least = default_tolerance(precision, float(np.finfo(precision).eps))
    if asked >= least:
        return options
    # The tolerance of float64 is below the rounding of a result in float32.
    if precision.itemsize <= dtype.itemsize:
        warnings.warn(
            f"solver_args[{name!r}] is {asked:g}, which {precision} may not meet, "
            f"so the layer solves to {least:g}. Pass rtol and atol to insist.",
            stacklevel=3,
        )
    return {**options, "rtol": least, "atol": least}


def _tolerance(name: str, value: Option) -> _Foreign:
    number = np.asarray(value)
    if number.ndim or number.dtype.kind in "OUSc" or not 0 <= number < np.inf:
        cause = f"must be a number from 0 up, but is {value!r}"
        raise ValueError(f"solver_args[{name!r}] {cause}.")
    return _Foreign(name, float(number))
