"""Read the `solver` and `solver_args` of a program written for cvxpylayers."""

import warnings
from typing import Any

from cvxpy.settings import SOLVERS

from ..referee import default_tolerance

_OWN = ("gap", "rtol", "atol", "max_steps", "throw", "verbose", "history")
_STEP_LIMITS = ("max_iters", "max_iter")
_TOLERANCES = {
    **dict.fromkeys(("eps", "eps_rel", "reltol", "tol_gap_rel", "tol_feas"), "rtol"),
    **dict.fromkeys(("eps_abs", "abstol", "tol_gap_abs"), "atol"),
}
# These choose or tune another solver, and say nothing of the answer.
_MOOT = (
    *("solve_method", "mode", "n_jobs_forward", "n_jobs_backward", "use_indirect"),
    *("acceleration_lookback", "normalize", "scale", "alpha", "rho_x", "eps_infeas"),
)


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


def translated(solver_args: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """`solver_args` as arguments of `gordax.solve`.

    Other solvers work in float64 whatever the input. So a tolerance in their words
    counts only if it is looser than the default for `dtype`.
    """
    default = default_tolerance(dtype)
    options, tolerances = {}, {}
    for name, value in solver_args.items():
        if name in _TOLERANCES:
            key = _TOLERANCES[name]
            tolerances[key] = min(value, tolerances.get(key, value))
        elif name in _STEP_LIMITS:
            options["max_steps"] = value
        elif name not in _OWN and name not in _MOOT:
            warnings.warn(f"gordax ignores solver_args[{name!r}].", stacklevel=3)
    if tolerances and min(tolerances.values()) > default:
        options |= tolerances
    return options | {k: v for k, v in solver_args.items() if k in _OWN}
