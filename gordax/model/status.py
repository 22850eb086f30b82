"""How a solve ended."""

from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Shaped

from ..shapes import Count

StatusNames: TypeAlias = Shaped[np.ndarray, "*batch"]


class Status(eqx.Enumeration):
    """How a solve ended. `Status[solution.status]` is a message that says what to try."""

    optimal = "The problem was solved."
    infeasible = (
        "The problem is infeasible: no point satisfies the constraints. The solution's "
        "duals are a Farkas certificate, and their large entries mark the "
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
        "precision='float64'."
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


def status_name(status: Status) -> str | StatusNames:
    """The name of a status, such as `"optimal"`; for a batch, a NumPy array of names.

    It needs values, so call it outside `jit`.
    """
    if not isinstance(status, Status):
        kind = type(status).__name__
        raise ValueError(f"status must be a solution's status, but is a {kind}.")
    names = status_names(status)
    return names if names.ndim else str(names)


def status_names(status: Status) -> StatusNames:
    """As an array, even for one problem. It uses NumPy alone, so it is safe in a callback."""
    # Status lists its items in the order of the names.
    (codes,) = jax.tree.leaves(status)
    return np.asarray(np.array(STATUS_NAMES)[np.asarray(codes)])


def status_of(code: Count) -> Status:
    """The status at this place in `STATUS_NAMES`."""
    status = Status.optimal
    for place, name in enumerate(STATUS_NAMES):
        status = Status.where(code == place, getattr(Status, name), status)
    return status


def status_message(name: str) -> str:
    return Status[getattr(Status, name)]
