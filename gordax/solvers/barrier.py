"""The primal barrier method: follow the minimisers of `t cᵀx + F(s)` as `t` grows."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linear import NewtonSystem
from ..problem import Problem
from ..program import Point
from ..trees import advance, all_finite, choose, largest, zeros_like
from .base import Code, Outcome, Scalar, State, Task, first_of
from .centring import Primal
from .pair import Rows, pulling
from .scope import paced
from .search import (
    barrier_slope,
    check_rule,
    hopeless,
    next_caution,
    settled,
    step_length,
)
from .uncertified import Uncertified, interior_pair, primal_feasible

_DELTA = 0.1
"""The bound on the distance from the path, and the local length of a step along it."""
_LONG_GROWTH = 20


class _Fixed(NamedTuple):
    system: NewtonSystem
    start: Point
    found: Bool[Array, ""]
    slope: Rows
    """`∇F` at the start, which defines the auxiliary path."""


class _State(State):
    point: Point
    t: Scalar
    """Zero on the auxiliary path."""
    sigma: Scalar
    """The auxiliary path's parameter, which falls from 1."""
    decrement: Scalar
    caution: Scalar


class BarrierMethod(Uncertified):
    """The primal path-following method, for a linear objective on a bounded set.

    An auxiliary path leads from an interior point to the set's analytic centre, and the
    central path from there to the solution. Every iterate is strictly feasible. The
    interior point is `init=` if that is one. A Gordan solve, whose steps are not counted,
    finds one otherwise, and checks that the set is bounded.

    Args:
        rule: `"short"` takes one full Newton step for each small increase of `t`, and
            needs `O(√ν log(1/ε))` of them. `"long"` multiplies `t` by 20, and returns to
            the path by line searches.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = eqx.field(default="short", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_rule(self.rule, ("short", "long"))

    def step_limit(self, problem: Problem) -> int:
        return (
            paced(problem, 1000, 600)
            if self.rule == "short"
            else paced(problem, 300, 20)
        )

    def interior(self, task: Task) -> tuple[Point, Bool[Array, ""]]:
        """A strictly feasible `x` and `s`, and whether the set is fit for the method."""
        # With no cost, the dual has an interior exactly if the set is bounded.
        program = task.program.replace(c=jnp.zeros_like(task.program.c))
        point, found = interior_pair(self, dataclasses.replace(task, program=program))
        if task.guess is not None:
            guess, feasible = primal_feasible(program, task.guess)
            point = choose(feasible, guess, point)
        return point, found

    def prepare(self, task: Task) -> _Fixed:
        program, (point, found) = task.program, self.interior(task)
        start = program.parked(Point(point.x, 0 * program.b, 0 * point.s, point.s))
        slope = program.cones.gradient(start.s)
        return _Fixed(self.system(program), start, found, slope)

    def init(self, task: Task, fixed: _Fixed) -> _State:
        program, zero = task.program, 0 * task.rtol
        at = task.referee.accuracy(program, fixed.start, program.residual(fixed.start))
        progress = at.progress(zero + jnp.nan, zero + jnp.nan)
        return _State(
            status=first_of((fixed.found, Code.RUNNING), otherwise=Code.INACCURATE),
            progress=dataclasses.replace(progress, gap=zero + jnp.inf),
            point=fixed.start,
            t=zero,
            sigma=zero + (self.rule == "short"),
            decrement=zero + jnp.inf,
            caution=zero + 1,
        )

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program, point, t = task.program, state.point, state.t
        primal, r = (
            Primal.at(fixed.system, point.s, state.caution),
            program.residual(point),
        )
        blank = zeros_like(point)
        # The last dual estimate carries nearly all of c, in a form that does not cancel.
        centring, backward, forward = primal.side.solve(
            Point(blank.x, -r.equality, -program.masked(r.cone), primal.pull),
            pulling(program, fixed.slope),
            Point(-r.dual, blank.y, blank.z, -program.masked(point.z)),
        )
        distance, pace = (
            primal.norm(advance(centring, t, forward)),
            primal.norm(forward),
        )
        if self.rule == "short":
            ready, longer = (t > 0) | (distance <= _DELTA), t + _DELTA / pace
        else:
            ready, longer = distance < 0.7, jnp.maximum(_LONG_GROWTH * t, 1 / pace)
        last_t = _last_t(task, point)
        arrived = t >= last_t
        t = jnp.where(ready & ~arrived, jnp.minimum(longer, 1.2 * last_t), t)
        sigma = jnp.fmax(state.sigma - _DELTA / primal.norm(backward), 0) * (t == 0)

        d = advance(advance(centring, t, forward), sigma, backward)
        decrement, length, z = primal.norm(d), jnp.ones_like(t), point.z + forward.z
        if self.rule == "long":
            length = step_length(
                "long",
                lambda a: t * z @ d.s + barrier_slope(program.cones, point.s, d.s, a),
                decrement,
                bool(program.cones.stacks),
            )
        duals = advance(point, jnp.where(t > 0, 1 / t, 0), d)
        moved = Point(point.x + length * d.x, duals.y, duals.z, point.s + length * d.s)
        sound = all_finite(moved, decrement) & program.cones.contains(moved.s)
        point, t, sigma = choose(
            sound, (moved, t, sigma), (point, state.t, state.sigma)
        )

        at = task.referee.accuracy(program, point, program.residual(point))
        caution = next_caution(state.caution, sound)
        centred = arrived & sound & settled(decrement, state.decrement)
        stalled = centred | hopeless(caution) | escaped(point, fixed.start)
        close = (t >= last_t) & (jnp.fmin(decrement, state.decrement) < 0.5)
        close &= jnp.maximum(at.primal, at.dual) <= 1
        status = first_of(
            (stalled & close, Code.OPTIMAL),
            (stalled | (program.degree < t * at.rounding), Code.INACCURATE),
            otherwise=Code.RUNNING,
        )
        progress = at.progress(decrement, length)
        progress = dataclasses.replace(progress, gap=program.degree / t)
        decrement = jnp.where(sound, decrement, state.decrement)
        return _State(status, progress, point, t, sigma, decrement, caution)

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        # On the auxiliary path there is no dual estimate yet.
        point = state.point
        z = jnp.where(state.t > 0, point.z, task.program.central_point().z)
        return Outcome(Point(point.x, point.y, z, point.s), state.status)


def _last_t(task: Task, point: Point) -> Scalar:
    """The `t` from which a point near the path has its objective within the tolerance."""
    program = task.program
    value = program.c @ point.x
    size = jnp.minimum(jnp.abs(value), jnp.abs(value + program.offset))
    tolerance = task.atol * jnp.minimum(task.scale.cost, 1) + task.rtol * size
    return 2 * (program.degree + 0.03) / jnp.maximum(tolerance, program.eps**2)


def escaped(point: Point, start: Point) -> Bool[Array, ""]:
    """Whether the iterates have gone so far that the set is unbounded for this dtype."""
    return largest(point.s) * jnp.finfo(point.s.dtype).eps > 1 + largest(start.s)
