"""What a solve returns, and what it may start from."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..trees import Count, is_traced

_LISTED = 5
"""How many failed members a summary names."""
_FIGURES = ("objective", "gap", "primal_residual", "dual_residual")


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


STATUS_NAMES = ("optimal", "infeasible", "unbounded", "no_interior")
STATUS_NAMES += ("inaccurate", "max_steps", "invalid_input")


def status_name(status: Status) -> Any:
    """The name of a status, such as `"optimal"`; for a batch, a NumPy array of names.

    It needs values, so call it outside `jit`.
    """
    if not isinstance(status, Status):
        kind = type(status).__name__
        raise ValueError(f"status must be a solution's status, but is a {kind}.")
    # Status lists its items in the order of the names. NumPy alone is safe in a callback.
    (codes,) = jax.tree.leaves(status)
    names = np.array(STATUS_NAMES)[np.asarray(codes)]
    return names if np.ndim(names) else str(names)


def status_of(code: Count) -> Status:
    """The status at this place in `STATUS_NAMES`."""
    status = Status.optimal
    for place, name in enumerate(STATUS_NAMES):
        status = Status.where(code == place, getattr(Status, name), status)
    return status


def failed_members(names: Shaped[np.ndarray, "*batch"]) -> list[tuple[int, ...]]:
    """The indices of the members that are not `optimal`, in order."""
    return [tuple(index) for index in np.argwhere(names != "optimal").tolist()]


def member_label(index: tuple[int, ...]) -> str:
    return str(index[0] if len(index) == 1 else index)


def status_counts(names: Shaped[np.ndarray, "*batch"]) -> str:
    counts = {name: np.count_nonzero(names == name) for name in STATUS_NAMES}
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)


class Progress(eqx.Module):
    """The state of a run after a step. In a history, each field has a row a step.

    Each residual is the largest relative error of any constraint, or of any entry of the
    dual equation. It is relative to the sum of the magnitudes in that equation.
    """

    objective: Float[Array, "*steps"]
    gap: Float[Array, "*steps"]
    primal_residual: Float[Array, "*steps"]
    dual_residual: Float[Array, "*steps"]
    decrement: Float[Array, "*steps"]
    """The Newton decrement of the last step: the length of its direction, in the norm of
    the barrier's Hessian."""
    step_length: Float[Array, "*steps"]


class Stats(eqx.Module):
    """What a solve did, and how far its `x` may be from the exact one."""

    error: Float[Array, "*batch"]
    """An estimate of the largest error in an entry of `x`: the size of a Newton step to the
    solution, or to the point with the `gap`. It is infinite where there is no such point."""
    start_steps: Int[Array, "*batch"]
    """The default solver's steps to an interior point, for a method that needs one."""
    method_steps: Int[Array, "*batch"]
    """The steps of the solver that was asked for."""
    finish_steps: Int[Array, "*batch"]
    """The default solver's steps after those. The three counts add up to `steps`."""
    method_status: Status
    """How the solver that was asked for ended."""
    restarts: Int[Array, "*batch"]
    """How often the default solver restarted from its default starting point."""


class Solution(eqx.Module):
    """A primal-dual point with `Px + c + Aᵀy + Gᵀz − z_lb + z_ub = 0`.

    Absent blocks give empty `y`, `s` and `z`, and zero `z_lb` and `z_ub`. A row that is
    switched off has `s = 1e20` and a zero dual. `print` gives a summary, of a batch too.
    """

    x: Float[Array, "*batch n"]
    """The variables; if the problem is unbounded, a ray."""
    s: Float[Array, "*batch m"]
    """The slack `h − Gx`, inside the cone."""
    y: Float[Array, "*batch p"]
    """The duals of `Ax = b`."""
    z: Float[Array, "*batch m"]
    """The duals of the rows of `G`, inside the dual cone."""
    z_lb: Float[Array, "*batch n"]
    """The duals of the lower bounds, which are not negative."""
    z_ub: Float[Array, "*batch n"]
    """The duals of the upper bounds, which are not negative."""
    objective: Float[Array, "*batch"]
    """The objective at `x`, with the problem's `offset` and `sense`."""
    gap: Float[Array, "*batch"]
    """`sᵀz`, bounds included."""
    status: Status
    """How the solve ended. `status_name` gives its name."""
    steps: Int[Array, "*batch"]
    """The number of steps taken."""
    primal_residual: Float[Array, "*batch"]
    """The largest error in `Ax = b`, `Gx + s = h` and the bounds."""
    dual_residual: Float[Array, "*batch"]
    """The largest error in the equation of the duals."""
    history: Progress | None = None
    """With `history=True`: row `k` follows step `k`, and rows past `steps` are NaN."""
    z_l: Float[Array, "*batch k"] | None = None
    """With `C`: the duals of `l ≤ Cx`, which add `−Cᵀz_l` to the equation above."""
    z_u: Float[Array, "*batch k"] | None = None
    """With `C`: those of `Cx ≤ u`, which add `Cᵀz_u`. Neither is negative."""
    stats: Stats | None = None
    """With `stats=True`: an estimate of the error in `x`, and where the steps went."""

    @property
    def is_optimal(self) -> Bool[Array, "*batch"]:
        """Whether the status is `optimal`."""
        return jnp.asarray(self.status == Status.optimal)

    def __getitem__(self, index: Any) -> "Solution":
        """A member of a batch, or several: the index applies to the batch's axes."""
        return members(self, jnp.shape(self.steps), index)

    @staticmethod
    def blank(problem: Any) -> "Solution":
        """The shapes and types of this problem's solution, with NaN for every number.

        As `init=` it means a cold start, so `lax.scan` can carry it into its first step.
        Its status is `max_steps`, after no step. It has no `history` or `stats`.
        """
        dtype = problem.c.dtype
        batch = problem._batch()
        sizes = problem._sizes()
        shapes = {k: (size,) for k, size in sizes.items()} | dict.fromkeys(_FIGURES, ())
        shapes = {k: jax.ShapeDtypeStruct(batch + v, dtype) for k, v in shapes.items()}
        steps = jax.ShapeDtypeStruct(batch, jnp.int32)
        status = jax.tree.map(lambda _: steps, Status.max_steps)
        return blank_like(Solution(**shapes, status=status, steps=steps))  # pyright: ignore

    def __str__(self) -> str:
        leaves = jax.tree.leaves((self.status, self.steps))
        counted = [eqx.is_array(v) and v.dtype.kind == "i" for v in leaves]
        if counted != [True, True] or is_traced(self):
            return repr(self)
        names = status_name(self.status)
        lines = _one(self, names) if np.ndim(names) == 0 else _many(self, names)
        return "\n".join(f"{label:17}{text}" for label, text in lines.items())


def blank_like(shapes: Any) -> Any:
    """A result of these shapes, as it is before any step."""

    def blank(node: Any) -> Any:
        if isinstance(node, Status):
            shape = jax.tree.leaves(node)[0].shape
            return jax.tree.map(lambda code: jnp.full(shape, code), Status.max_steps)
        is_number = jnp.issubdtype(node.dtype, jnp.inexact)
        return jnp.full(node.shape, np.nan if is_number else 0, node.dtype)

    return jax.tree.map(blank, shapes, is_leaf=lambda node: isinstance(node, Status))


def members(tree: Any, batch: tuple[int, ...], index: Any) -> Any:
    """Index the leading axes of every leaf, which have the shape `batch`."""
    if not batch:
        raise TypeError("This is the result of one problem, and has no members.")
    # NumPy refuses an index that is out of range, where JAX would take the last member.
    places = np.arange(np.prod(batch)).reshape(batch)
    axes = len(batch)
    chosen = (jnp.asarray(places) if is_traced(index) else places)[index]
    return jax.tree.map(lambda v: v.reshape(places.size, *v.shape[axes:])[chosen], tree)


def _one(solution: Solution, name: str) -> dict[str, str]:
    lines = {"status": name, "steps": str(np.asarray(solution.steps))}
    note = {} if name == "optimal" else {"note": Status[getattr(Status, name)]}
    return lines | _figures(solution, np.asarray(name)) | note


def _many(solution: Solution, names: Shaped[np.ndarray, "*batch"]) -> dict[str, str]:
    lines = {"batch": " × ".join(map(str, names.shape))}
    if names.size == 0:
        return lines
    lines["status"] = status_counts(names)
    if failed := failed_members(names):
        first = [f"{member_label(k)} ({names[k]})" for k in failed[:_LISTED]]
        lines["failed"] = ", ".join(first + ["…"] * (len(failed) > _LISTED))
    lines["steps"] = _span(np.asarray(solution.steps), "d")
    return lines | _figures(solution, names)


def _figures(solution: Solution, names: Shaped[np.ndarray, "*batch"]) -> dict[str, str]:
    """Of the members that hold a point. A certificate has no objective or residual."""
    points = ~np.isin(names, ("infeasible", "unbounded", "invalid_input"))
    if not points.any():
        return {}
    lines = {}
    for name in _FIGURES:
        style = ".7g" if name == "objective" else ".2g"
        values = np.asarray(getattr(solution, name))[points]
        lines[name.replace("_", " ")] = _span(values, style)
    return lines


def _span(values: Shaped[np.ndarray, "..."], style: str) -> str:
    least = format(values.min(), style)
    most = format(values.max(), style)
    return least if least == most else f"{least} to {most}"


class SolveError(RuntimeError):
    """A solve with `throw=True` that did not end `optimal`. It carries `solution`."""

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution
