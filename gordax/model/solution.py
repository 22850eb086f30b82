"""What a solve returns."""

from types import EllipsisType
from typing import Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..tracing import is_traced
from ..trees import Tree
from .problem import Problem, SetProblem
from .status import Status, status_names
from .summary import summary

_AxisIndex: TypeAlias = int | slice | EllipsisType | list[int] | np.ndarray | Array
BatchIndex: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]

_FIGURES = ("objective", "gap", "primal_residual", "dual_residual")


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

    def __getitem__(self, index: BatchIndex) -> "Solution":
        """A member of a batch, or several: the index applies to the batch's axes."""
        return members(self, jnp.shape(self.steps), index)

    @staticmethod
    def blank(problem: Problem | SetProblem) -> "Solution":
        """The shapes and types of this problem's solution, with NaN for every number.

        As `init=` it means a cold start, so `lax.scan` can carry it into its first step.
        Its status is `max_steps`, after no step. It has no `history` or `stats`.
        """
        dtype = problem.c.dtype
        batch = problem._batch()
        shapes = {
            name: jax.ShapeDtypeStruct((*batch, size), dtype)
            for name, size in problem._sizes().items()
        }
        for name in _FIGURES:
            shapes[name] = jax.ShapeDtypeStruct(batch, dtype)
        steps = jax.ShapeDtypeStruct(batch, jnp.int32)
        status = jax.tree.map(lambda _: steps, Status.max_steps)
        return blank_like(Solution(**shapes, status=status, steps=steps))  # pyright: ignore

    def __str__(self) -> str:
        # A tree of gradients or of shapes is a `Solution` too, but has nothing to sum up.
        leaves = jax.tree.leaves((self.status, self.steps))
        are_integers = [eqx.is_array(v) and v.dtype.kind == "i" for v in leaves]
        if are_integers != [True, True] or is_traced(self):
            return repr(self)
        figures = {name: np.asarray(getattr(self, name)) for name in _FIGURES}
        return summary(status_names(self.status), np.asarray(self.steps), figures)


def blank_like(shapes: Tree) -> Tree:
    """A result of these shapes, as it is before any step."""

    def blank(node: Status | jax.ShapeDtypeStruct) -> Status | Array:
        if isinstance(node, Status):
            shape = jax.tree.leaves(node)[0].shape
            return jax.tree.map(lambda code: jnp.full(shape, code), Status.max_steps)
        is_number = jnp.issubdtype(node.dtype, jnp.inexact)
        return jnp.full(node.shape, np.nan if is_number else 0, node.dtype)

    return jax.tree.map(blank, shapes, is_leaf=lambda node: isinstance(node, Status))


def members(tree: Tree, batch: tuple[int, ...], index: BatchIndex) -> Tree:
    """Index the leading axes of every leaf, which have the shape `batch`."""
    if not batch:
        raise TypeError("This is the result of one problem, and has no members.")
    # NumPy refuses an index that is out of range, where JAX would take the last member.
    places = np.arange(np.prod(batch)).reshape(batch)
    axes = len(batch)
    chosen = (jnp.asarray(places) if is_traced(index) else places)[index]
    return jax.tree.map(lambda v: v.reshape(places.size, *v.shape[axes:])[chosen], tree)


class HasStatus(Protocol):
    """A `Solution`, or another result that says how its solve ended."""

    @property
    def status(self) -> Status: ...


class SolveError(RuntimeError):
    """A solve with `throw=True` that did not end `optimal`. It carries `solution`."""

    def __init__(self, message: str, solution: HasStatus | None = None):
        super().__init__(message)
        self.solution = solution
