"""The one derivative rule: the implicit function theorem at the returned point.

The unknowns `u` of an outcome satisfy a solver's conditions `R(θ, u) = 0`, in which `θ`
is the task. So their derivative solves `∂R/∂u du = −∂R/∂θ dθ`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..backend.precision import own_settings
from ..presolve import Outcome, Point, Task
from ..trees import choose, flatten, with_fields

Unknowns = tuple[Point, PyTree]
"""An outcome's `point` and its `extra`."""
_Vector = Float[Array, " unknowns"]


class Conditions(NamedTuple):
    """Equations that hold at an outcome, for the implicit function theorem.

    `residual(task, unknowns)` has the structure of `unknowns = (point, extra)`. `solve`
    inverts its Jacobian in the unknowns, and `transpose_solve` the transpose of that;
    `None` says that the Jacobian is symmetric.
    """

    residual: Callable[[Task, Unknowns], Unknowns]
    solve: Callable[[Unknowns], Unknowns]
    transpose_solve: Callable[[Unknowns], Unknowns] | None = None


class HasConditions(Protocol):
    """A solver, as the derivative sees it."""

    def conditions(self, task: Task, outcome: Outcome) -> Conditions: ...


def implicit_outcome(task: Task, outcome: Outcome, solver: HasConditions) -> Outcome:
    """The outcome of a run, with the derivatives that the task gives it."""
    # A masked row's dual is below the range that a checkpoint keeps.
    point = task.program.reset_masked(outcome.point)
    outcome = dataclasses.replace(outcome, point=point)
    return _implicit(task, jax.lax.stop_gradient(outcome), solver)


@eqx.filter_custom_jvp
def _implicit(task: Task, outcome: Outcome, solver: HasConditions) -> Outcome:
    """The outcome, as a function of the task. Its tangents stay in the type of the
    arithmetic, since a second derivative would magnify their rounding."""
    return outcome


@_implicit.def_jvp
def _implicit_jvp(
    primals: tuple[Task, Outcome, HasConditions], tangents: tuple[Task, None, None]
) -> tuple[Outcome, Outcome]:
    task, outcome, solver = primals
    task_change, _, _ = tangents
    with own_settings():
        outcome = _implicit(task, outcome, solver)
        point, extra = _tangent(solver, task, task_change, outcome)
    return outcome, with_fields(outcome, point=point, status=None, extra=extra)


def _tangent(
    solver: HasConditions, task: Task, task_change: Task, outcome: Outcome
) -> Unknowns:
    """`du`, from a linear solve that JAX can transpose, and differentiate again."""
    # A failed member is linearised at a harmless point, and its result is discarded.
    is_differentiable = outcome.differentiable
    point = choose(is_differentiable, outcome.point, task.program.central_point())
    unknowns = (point, outcome.extra)
    conditions = solver.conditions(task, dataclasses.replace(outcome, point=point))

    # JAX transposes a linear solve only if every leaf of its right-hand side is linear.
    rhs, unflatten = flatten(_right_hand_side(conditions, task, task_change, unknowns))

    def jacobian_times(direction: _Vector) -> _Vector:
        def residual(unknowns: Unknowns) -> Unknowns:
            return conditions.residual(task, unknowns)

        _, change = jax.jvp(residual, (unknowns,), (unflatten(direction),))
        return flatten(change)[0]

    def solved(inverse: Callable[[Unknowns], Unknowns], rhs: _Vector) -> _Vector:
        solution, _ = flatten(inverse(unflatten(rhs)))
        return jnp.where(is_differentiable, solution, 0)

    transposed = conditions.transpose_solve or conditions.solve
    change = jax.lax.custom_linear_solve(
        jacobian_times,
        rhs,
        solve=lambda _, rhs: solved(conditions.solve, rhs),
        transpose_solve=lambda _, rhs: solved(transposed, rhs),
        symmetric=conditions.transpose_solve is None,
    )
    return unflatten(change)


def _right_hand_side(
    conditions: Conditions, task: Task, task_change: Task, unknowns: Unknowns
) -> Unknowns:
    """`−∂R/∂θ dθ`."""

    def residual(task: Task) -> Unknowns:
        return conditions.residual(task, unknowns)

    def negated(unknown: Array, change: Array | None) -> Array:
        return jnp.zeros_like(unknown) if change is None else -change

    _, change = eqx.filter_jvp(residual, (task,), (task_change,))
    return jax.tree.map(negated, unknowns, change)
