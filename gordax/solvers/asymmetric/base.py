"""What the three methods share: they move a ray `w`, and return `w/τ`."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linear import NewtonSystem
from ...program import Point, Program
from ...trees import all_finite, choose, largest
from ..barriers import dual_degree
from ..base import Code, Outcome, Scalar, State, Task, first_of
from ..centring import centred
from ..pair import extent
from ..search import hopeless, next_caution
from ..uncertified import Uncertified


class Fixed(NamedTuple):
    system: NewtonSystem
    start: Any
    """The first iterate. Every iterate has a method `projected()`."""
    usable: Bool[Array, ""]
    degree: Scalar
    """The parameter of `F(s) + F*(z) − ln τ`."""


class Advance(NamedTuple):
    iterate: Any
    decrement: Scalar
    length: Scalar
    lost: Bool[Array, ""]
    """Whether the step showed that the problem has no solution."""


class _State(State):
    iterate: Any
    caution: Scalar
    best: Point
    best_error: Scalar


def total_degree(program: Program) -> Scalar:
    return program.degree + dual_degree(program) + 1


class Asymmetric(Uncertified):
    @abc.abstractmethod
    def advance(self, fixed: Fixed, iterate: Any, caution: Scalar) -> Advance:
        """One step, with one factorisation for each side."""

    def init(self, task: Task, fixed: Fixed) -> _State:
        zero = 0 * fixed.degree
        first = Advance(fixed.start, zero + jnp.nan, zero + jnp.nan, ~fixed.usable)
        best = task.program.central_point()
        return _judge(task, fixed, first, zero + 1, best, zero + jnp.inf)

    def step(self, task: Task, fixed: Fixed, state: _State) -> _State:
        move = self.advance(fixed, state.iterate, state.caution)
        moved = all_finite(move.iterate, move.decrement)
        move = move._replace(iterate=choose(moved, move.iterate, state.iterate))
        caution = next_caution(state.caution, moved)
        return _judge(task, fixed, move, caution, state.best, state.best_error)

    def terminate(self, task: Task, fixed: Fixed, state: _State) -> Outcome:
        program, point = task.program, state.best
        if program.cones.stacks:
            # On a curved cone x is off by √μ, and its derivative by O(1), until s and z
            # align. The smaller μ keeps the point within the tolerance.
            mu = point.s @ point.z / program.degree / 2
            aligned, found = centred(
                fixed.system, point, mu, state.status == Code.OPTIMAL
            )
            error = task.referee.accuracy(
                program, aligned, program.residual(aligned)
            ).error
            found &= error <= jnp.maximum(state.best_error, 1)
            point = choose(found, aligned, point)
        return Outcome(point, state.status)


def _judge(
    task: Task,
    fixed: Fixed,
    move: Advance,
    caution: Scalar,
    best: Point,
    best_error: Scalar,
) -> _State:
    program = task.program
    point, start = (program.parked(w.projected()) for w in (move.iterate, fixed.start))
    at = task.referee.accuracy(program, point, program.residual(point))
    best, best_error = choose(
        at.error < best_error, (point, at.error), (best, best_error)
    )
    # Where there is no solution, τ is left behind by the rest of the ray.
    escaped = _size(program, point) * program.eps**0.5 > 1 + _size(program, start)
    spent = at.gap < jnp.maximum(at.rounding / 10, program.eps**2)
    stalled = move.lost | escaped | spent | hopeless(caution)
    status = first_of(
        (best_error <= 1, Code.OPTIMAL),
        (stalled, Code.INACCURATE),
        otherwise=Code.RUNNING,
    )
    progress = at.progress(move.decrement, move.length)
    return _State(status, progress, move.iterate, caution, best, best_error)


def _size(program: Program, point: Point) -> Scalar:
    return extent(program, point.s) + largest(point.y, point.z)
