"""What a solve returns, and what it may start from."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int


class Status(eqx.Enumeration):
    """How a solve ended. `Status[solution.status]` is a message that says what to try."""

    optimal = "The problem was solved."
    infeasible = (
        "The problem is infeasible: no point satisfies the constraints. The solution's "
        "y, z, z_lb and z_ub are a Farkas certificate, and their large entries mark the "
        "constraints that conflict."
    )
    unbounded = (
        "The problem is unbounded: the objective falls without limit along the ray in "
        "the solution's x. Look for a missing bound or a wrong sign."
    )
    no_interior = (
        "A gap was asked for, but the problem has no strictly feasible primal-dual "
        "pair, so the solution to tolerance was returned. Write inequalities that force "
        "each other tight as equalities, bound the set of solutions, or drop `gap`."
    )
    inaccurate = (
        "The solver stalled short of the accuracy asked for, and returned its best "
        "point. Loosen rtol and atol, ask for a larger gap, rescale the data, or use "
        "float64. BarrierMethod and the three asymmetric solvers also end so if the "
        "problem is infeasible or unbounded, or lacks the interior or the bounded set "
        "that they need: gordax.PredictorCorrector() solves it or proves why it cannot."
    )
    max_steps = (
        "The solver reached its step limit, or was stopped, and returned its best "
        "point. Raise max_steps, or pass verbose=True to watch its progress."
    )
    invalid_input = (
        "The input is invalid: the data hold NaN or a misplaced infinity, P is not "
        "positive semidefinite, a cone's parameter is out of range, or the gap is not "
        "positive."
    )


STATUS_NAMES = (
    "optimal",
    "infeasible",
    "unbounded",
    "no_interior",
    "inaccurate",
    "max_steps",
    "invalid_input",
)


def status_name(status: Status) -> str:
    """The name of one concrete status, such as `"optimal"`."""
    return next(name for name in STATUS_NAMES if status == getattr(Status, name))


class Progress(eqx.Module):
    """The state of a run after a step. In a history, each field has a row a step.

    Each residual is the largest of any row or column, relative to its own terms.
    """

    objective: Float[Array, "*steps"]
    gap: Float[Array, "*steps"]
    primal_residual: Float[Array, "*steps"]
    dual_residual: Float[Array, "*steps"]
    decrement: Float[Array, "*steps"]
    """The local norm of the Newton direction that led here."""
    step_length: Float[Array, "*steps"]


class Solution(eqx.Module):
    """A primal-dual point with `Px + c + Aᵀy + Gᵀz − z_lb + z_ub = 0`.

    Absent blocks give empty `y`, `s` and `z`, and zero `z_lb` and `z_ub`. A row that is
    switched off has `s = 1e20` and a zero dual.
    """

    x: Float[Array, "*batch n"]
    s: Float[Array, "*batch m"]
    """The slack `h − Gx`, inside the cone."""
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_lb: Float[Array, "*batch n"]
    z_ub: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    """`sᵀz`, bounds included."""
    status: Status
    steps: Int[Array, "*batch"]
    primal_residual: Float[Array, "*batch"]
    """The largest error in `Ax = b`, `Gx + s = h` and the bounds."""
    dual_residual: Float[Array, "*batch"]
    """The largest error in the equation of the duals."""
    history: Progress | None = None
    """With `history=True`: row `k` follows step `k`, and rows past `steps` are NaN."""


class SolveError(RuntimeError):
    """A solve with `throw=True` that did not end `optimal`. It carries `solution`."""

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution
