"""Read the `solver` and `solver_args` of a program written for cvxpylayers."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from cvxpy.settings import SOLVERS

from ..backend.precision import working_type
from ..presolve.program import default_tolerance

STEP_LIMITS = ("max_iters", "max_iter")
"""Other solvers' words for `max_steps`."""
_OWN = ("gap", "rtol", "atol", "max_steps", "throw", "verbose", "history")
_OWN += ("precision", "stats")
_TOLERANCES = dict(
    rtol=("eps", "eps_rel", "reltol", "tol_gap_rel", "tol_feas"),
    atol=("eps", "eps_abs", "abstol", "tol_gap_abs"),
)
# These choose or tune another solver, and say nothing of the answer.
_MOOT = (
    *("solve_method", "mode", "n_jobs_forward", "n_jobs_backward", "use_indirect"),
    *("acceleration_lookback", "normalize", "scale", "alpha", "rho_x", "eps_infeas"),
)
_KNOWN = {*_OWN, *_MOOT, *STEP_LIMITS}.union(*_TOLERANCES.values())


class _Foreign(NamedTuple):
    """A tolerance in the words of another solver, which works in float64."""

    name: str
    value: float


def checked_solver(solver: Any) -> Any:
    """A gordax solver as it is; the name of another solver stands for the default."""
    if not isinstance(solver, str):
        return solver
    if solver.upper() not in (*SOLVERS, "DIFFCP", "GORDAX"):
        raise ValueError(
            "solver must be one such as gordax.PredictorCorrector(), or a name that "
            f"CVXPY knows, but is {solver!r}."
        )
    return None


def translated(solver_args: dict[str, Any] | None) -> dict[str, Any]:
    """`solver_args` by the names of `gordax.solve`, so that later ones can override."""
    given = solver_args or {}
    options = {}
    for name in sorted(given.keys() - _KNOWN):
        warnings.warn(f"gordax ignores solver_args[{name!r}].", stacklevel=3)
    for own, names in _TOLERANCES.items():
        if found := [_tolerance(name, given[name]) for name in names if name in given]:
            options[own] = min(found, key=lambda tolerance: tolerance.value)
    if limits := [given[name] for name in STEP_LIMITS if name in given]:
        options["max_steps"] = limits[-1]
    return options | {k: v for k, v in given.items() if k in _OWN}


def settled(options: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """The arguments of `gordax.solve`, with no tolerance that its precision cannot meet.

    A residual may reach `atol + rtol·size`, so the looser of the two decides.
    """
    foreign = {k: v for k, v in options.items() if isinstance(v, _Foreign)}
    options = options | {k: v.value for k, v in foreign.items()}
    given = [key for key in _TOLERANCES if options.get(key) is not None]
    if not foreign or len(foreign) < len(given):
        return options
    name, asked = max(foreign.values(), key=lambda tolerance: tolerance.value)
    precision = working_type(options.get("precision"), dtype)
    if asked == 0 and len(foreign) == 1:
        # This switches one test off, and leaves the other at its default.
        default = default_tolerance(precision, float(np.finfo(dtype).eps))
        return dict.fromkeys(_TOLERANCES, default) | options
    least = default_tolerance(precision, float(np.finfo(precision).eps))
    if asked >= least:
        return options
    # The tolerance of float64 is below the rounding of a result in float32.
    if precision.itemsize <= np.dtype(dtype).itemsize:
        warnings.warn(
            f"solver_args[{name!r}] is {asked:g}, which {precision} may not meet, "
            f"so the layer solves to {least:g}. Pass rtol and atol to insist.",
            stacklevel=3,
        )
    return options | dict.fromkeys(_TOLERANCES, least)


def _tolerance(name: str, value: Any) -> _Foreign:
    if isinstance(value, str | None) or np.ndim(value) or not 0 <= value < np.inf:
        cause = f"must be a number from 0 up, but is {value!r}"
        raise ValueError(f"solver_args[{name!r}] {cause}.")
    return _Foreign(name, float(value))
