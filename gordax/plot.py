"""Pictures of runs and of problems in two variables. They need matplotlib."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from . import Problem, Solution, Status, solve_batch
from .backend.precision import full_products
from .model.problem import INFINITY

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "gordax.plot needs matplotlib: pip install matplotlib", name=error.name
    ) from error

__all__ = ["central_path", "convergence", "feasible_set"]

_Limits = Sequence[Sequence[float]]
_Box = Float[np.ndarray, "2 2"]
_GRID = 500
"""The feasible set is sampled at so many points along each axis."""


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Plot the gap and the residuals of each step, on a logarithmic scale.

    Args:
        solution: The result of one solve with `history=True`.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. `ax.figure.savefig(path)` saves the picture.
    """
    if solution.history is None:
        raise ValueError("The solution has no history. Solve with history=True.")
    if np.ndim(solution.steps) != 0:
        raise ValueError("The solution is a batch. Pick a member, as in solution[0].")
    ax = _axes(ax)
    for name in ("gap", "primal_residual", "dual_residual"):
        values = np.asarray(getattr(solution.history, name))[: int(solution.steps) + 1]
        shown = np.where(values > 0, values, np.nan)
        ax.plot(shown, marker=".", label=name.replace("_", " "))
    ax.set(xlabel="step", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def feasible_set(
    problem: Problem, *, limits: _Limits | None = None, ax: Axes | None = None
) -> Axes:
    """Shade the points that satisfy the constraints of a problem in two variables.

    With equalities, their feasible part is a line on the set of the other constraints.
    Soft rows exclude no point.

    Args:
        problem: A problem in two variables, with any cones.
        limits: `((left, right), (bottom, top))`. By default the set fits inside.
        ax: Where to draw; a new figure by default.
    """
    window = _window(problem, limits)
    x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
    points = jnp.asarray(np.stack([x.ravel(), y.ravel()], 1), problem.c.dtype)
    inside = np.asarray(_inside(_hard_part(problem), points)).reshape(x.shape)
    ax = _axes(ax)
    ax.contourf(x, y, inside.astype(float), [0.5, 1.5], colors="C0", alpha=0.2)
    if inside.any() and not inside.all():
        ax.contour(x, y, inside.astype(float), [0.5], colors="C0", linewidths=1)
    if problem.A is not None and problem.b is not None:
        sides = np.asarray(jax.vmap(problem.A.__matmul__)(points) - problem.b[None])
        for side in sides.T:
            line = np.ma.masked_array(side.reshape(x.shape), ~inside)
            if inside.any() and line.min() < 0 < line.max():
                ax.contour(x, y, line, [0], colors="C0", linewidths=3)
    ax.set(xlim=window[0], ylim=window[1], xlabel="$x_1$", ylabel="$x_2$")
    return ax


@full_products
def central_path(
    problem: Problem,
    gaps: Float[ArrayLike, " points"] | Sequence[float] | None = None,
    *,
    limits: _Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `solve(problem, gap=ε).x` over the feasible set, coloured by `ε`.

    Args:
        problem: A problem in two variables that has a strictly feasible point.
        gaps: The values of `ε`. By default they span the scale of the objective.
        limits: `((left, right), (bottom, top))`. By default the set fits inside.
        ax: Where to draw; a new figure by default.
    """
    window = _window(problem, limits)
    if gaps is None:
        width = jnp.asarray(np.ptp(window, axis=1), problem.c.dtype)
        scale = jnp.abs(problem.c) @ width
        if problem.P is not None:
            scale += jnp.abs(problem.P @ width) @ width
        gaps = (float(scale) or 1.0) * np.geomspace(10, 1e-3, 41)
    gaps = np.sort(np.ravel(np.asarray(gaps, float)))[::-1]
    path = np.asarray(solve_batch(problem, gap=gaps).x)
    if limits is None and np.any((path[-1] < window[:, 0]) | (path[-1] > window[:, 1])):
        window = _padded(np.vstack([window.T, path[-1]]))
    ax = feasible_set(problem, limits=window.tolist(), ax=ax)
    ax.plot(*path.T, color="0.4", linewidth=1, label="central path")
    dots = ax.scatter(*path.T, c=gaps, s=18, norm=LogNorm(), zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="gap")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _hard_part(problem: Problem) -> Problem:
    """The problem with its soft rows switched off."""
    if problem.penalty is None:
        return problem
    is_soft = problem.penalty < INFINITY
    low = None if problem.l is None else jnp.where(is_soft, -jnp.inf, problem.l)
    high = None if problem.u is None else jnp.where(is_soft, jnp.inf, problem.u)
    return problem.replace(l=low, u=high, penalty=None)


@eqx.filter_jit
@full_products
def _inside(problem: Problem, points: Float[Array, "k 2"]) -> Bool[Array, " k"]:
    def contains(x: Float[Array, "2"]) -> Bool[Array, ""]:
        inside = _is_between(problem.lb, x, problem.ub).all()
        if problem.C is not None:
            inside &= _is_between(problem.l, problem.C @ x, problem.u).all()
        if problem.G is not None and problem.h is not None:
            # An infinite slack belongs to a row that is switched off.
            slack = jnp.minimum(problem.h - problem.G @ x, INFINITY)
            start = 0
            for cone in problem.cones:
                inside &= cone.contains(slack[start : start + cone.dim])
                start += cone.dim
        return inside

    return jax.vmap(contains)(points)


def _is_between(
    low: Float[Array, " m"] | None,
    value: Float[Array, " m"],
    high: Float[Array, " m"] | None,
) -> Bool[Array, " m"]:
    low_limit = -jnp.inf if low is None else low
    high_limit = jnp.inf if high is None else high
    return (low_limit <= value) & (value <= high_limit)


def _window(problem: Problem, limits: _Limits | None) -> _Box:
    """The given limits, or a box around the set's extreme points."""
    if problem.c.shape != (2,):
        rule = "Only one problem in two variables can be drawn"
        raise ValueError(f"{rule}, but c has shape {problem.c.shape}.")
    if limits is not None:
        window = np.asarray(limits, float)
        if window.shape != (2, 2) or not np.all(window[:, 0] < window[:, 1]):
            raise ValueError(
                f"limits must be ((left, right), (bottom, top)), but is {limits}."
            )
        return window
    # The zero cost finds a point of a set that is unbounded on every side.
    costs = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]], problem.c.dtype)
    probes = _hard_part(problem).replace(c=costs, P=None, sense=1)
    extremes = solve_batch(probes, throw=False)
    is_bounded = np.asarray(extremes.status == Status.optimal)
    if not is_bounded.any():
        raise ValueError("No feasible point was found to centre on. Pass limits=.")
    return _padded(
        np.asarray(extremes.x, float)[is_bounded], ~is_bounded[:4].reshape(2, 2)
    )


def _padded(
    points: Float[np.ndarray, "points 2"],
    open_sides: Bool[np.ndarray, "2 2"] | bool = False,
) -> _Box:
    """A box with a margin, which is wide where the set goes on for ever."""
    box = np.stack([points.min(0), points.max(0)], 1)
    width = np.ptp(box, axis=1)
    size = max(np.abs(box).max(), 1)
    width = np.where(width > 1e-5 * size, width, size)
    return box + width[:, None] * np.where(open_sides, 1.5, 0.08) * [-1, 1]
