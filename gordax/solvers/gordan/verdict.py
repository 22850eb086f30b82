"""When a Gordan run ends, and what it does if `Φ` has no minimiser.

By Theorem 1 the iterates then run off along a ray. It proves infeasibility or gives a
direction of descent, or else it shows that one side has no interior. After the last two
the run starts again with `ε = 0`, for which `u/τ` tends to a solution.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...program import Point, Program
from ...referee import certificate_tolerance
from ...referee.tolerances import round_off
from ...trees import all_finite, choose, largest, times
from ..barriers import inside
from ..base import Code, Scalar, State, Task, first_of
from ..pair import extent
from ..search import hopeless, next_caution, settled
from .potential import Direction, Iterate


class Goal(enum.IntEnum):
    MINIMISER = 0
    LIMIT = 1
    FEASIBILITY = 2
    """A ray was found. It proves unboundedness only if some point is feasible."""


class Move(NamedTuple):
    at: Iterate
    direction: Direction
    t: Scalar
    decrement: Scalar
    length: Scalar


class GordanState(State):
    at: Iterate
    t: Scalar
    """The parameter of the path (6.3); zero for Newton's method."""
    epsilon: Scalar
    goal: Int[Array, ""]
    decrement: Scalar
    caution: Scalar
    best: Point
    best_error: Scalar
    recovered: Bool[Array, ""]
    """Whether `best` is an interior guess or a recovered point, rather than a `u/τ`."""
    flat: Bool[Array, ""]
    """Whether the search for the minimiser showed that there is no interior."""


def aimed(program: Program, goal: Array) -> Program:
    """The program that a run with this goal solves."""
    return program.replace(c=jnp.where(goal == Goal.FEASIBILITY, 0, program.c))


def _ray_errors(program: Program, u: Point) -> tuple[Scalar, Scalar, Scalar]:
    """How far `u` is from a Farkas certificate, a descent ray, and a ray of no cost."""
    r, z = program.linear_part(u), program.masked(u.z)
    errors, flats = [], []
    for defect, terms, size in (
        (
            largest(r.dual),
            jnp.concatenate([program.b * u.y, program.h * z]),
            largest(z),
        ),
        (
            largest(r.equality, program.masked(r.cone)),
            program.c * u.x,
            extent(program, u.s),
        ),
    ):
        margin = -jnp.sum(terms)
        clear = margin > 100 * program.eps * jnp.sum(jnp.abs(terms))
        errors.append(jnp.where(clear, defect / margin, jnp.inf))
        flats.append((defect + jnp.abs(margin)) / size)
    return errors[0], errors[1], jnp.fmin(*flats)


def judge(
    task: Task, state: GordanState, move: Move, afresh: GordanState, restarts: bool
) -> GordanState:
    """The state after `move`, or `afresh` with a new goal."""
    program, eps = aimed(task.program, state.goal), task.program.eps
    minimising, seeking = state.goal == Goal.MINIMISER, state.goal == Goal.FEASIBILITY
    moved = all_finite(move.at, move.decrement)
    at, caution = choose(moved, move.at, state.at), next_caution(state.caution, moved)

    point = move.direction.recovered()
    interior = minimising & moved & (move.direction.k > 0) & inside(program, point)
    point = program.parked(choose(interior, point, times(1 / jnp.abs(at.tau), at.u)))
    r, accepted = program.residual(point), jnp.maximum(task.rtol, task.atol)
    found = task.referee.accuracy(program, point, r)
    # A tolerance relative to x would pass any point far enough along the ray.
    violation = largest(extent(program, r.cone), r.equality) / accepted
    error = jnp.where(seeking, violation, found.error)
    keep = interior | (~state.recovered & (error < state.best_error) & ~seeking)
    best_error = jnp.where(keep, error, state.best_error)

    converged = minimising & moved & (move.t == 0)
    converged &= settled(move.decrement, state.decrement)
    residual = jnp.maximum(found.primal, found.dual) * accepted
    exact = jnp.abs(found.gap - state.epsilon) <= eps**0.25 * state.epsilon
    landed, epsilon = converged & interior & (error <= 1), state.epsilon
    if task.gap is None:
        # The tolerance is relative to an objective that was not known at the start.
        closer = converged & interior & exact & ~landed
        epsilon, converged = (
            jnp.where(closer, 0.3 / error, 1) * epsilon,
            converged & ~closer,
        )
    else:
        landed = converged & interior & exact & (residual < round_off(eps, True))
        landed &= residual <= accepted

    farkas, ray, flat = _ray_errors(program, at.u)
    gap = at.u.s @ program.masked(at.u.z) / at.tau**2
    stalled = hopeless(caution) | converged | (gap < 0.1 * found.rounding)
    stalled |= largest(at.u) > eps**-2
    tolerance = certificate_tolerance(program.eps, stalled)
    thinnest = min(10 * eps**0.5, 1e-4)
    flat = minimising & (flat < jnp.where(stalled, thinnest**0.6, thinnest))
    solved = jnp.where(seeking, error, best_error) <= 1
    solved &= ~minimising | ((task.gap is None) & (flat | stalled))
    has_ray, lost = ray < tolerance, minimising & (flat | stalled)
    status = first_of(
        (solved & seeking, Code.UNBOUNDED),
        (solved | landed, Code.OPTIMAL),
        (farkas < tolerance, Code.INFEASIBLE),
        (has_ray | lost, Code.RUNNING if restarts else Code.INACCURATE),
        (stalled, Code.INACCURATE),
        otherwise=Code.RUNNING,
    )
    restart = (has_ray | lost) & (status == Code.RUNNING)
    proof = (status == Code.INFEASIBLE) | (restart & has_ray)
    best = choose(proof, program.parked(at.u), choose(keep, point, state.best))
    progress = found.progress(move.decrement, move.length)
    onward = GordanState(
        status=status,
        progress=progress,
        at=at,
        t=jnp.where(moved, move.t, state.t),
        epsilon=epsilon,
        goal=state.goal,
        decrement=move.decrement,
        caution=caution,
        best=best,
        best_error=best_error,
        recovered=state.recovered | interior,
        flat=state.flat,
    )
    again = dataclasses.replace(
        afresh,
        progress=progress,
        goal=first_of((has_ray, Goal.FEASIBILITY), otherwise=Goal.LIMIT),
        best=best,
        best_error=best_error,
        flat=flat,
    )
    return choose(restart, again, onward)
