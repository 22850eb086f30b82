"""A method that only proposes points, and all that is done for it.

The termination criteria judge each point. A quadratic cost is lifted to a cone. What a
method's theory does not cover, the default method adds in a run of its own: an interior
start, a certificate, centring on the gap, or the accuracy that a derivative needs.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .. import tuning
from ..linear import NewtonSystem
from ..problem import Problem
from ..program import Point
from ..trees import all_finite, choose, tied, times
from . import lift
from .base import Code, Conditions, Outcome, Scalar, Solver, State, Task, first_of
from .conditions import central_conditions
from .driver import Course, Stage
from .predictor_corrector import PredictorCorrector
from .termination import (
    Accuracy,
    Criteria,
    Monitor,
    forward_error,
    is_centred,
    is_spent,
    newton_step,
)

_NEAR = 1e4
"""The last run starts from a point within this multiple of the tolerance, or else cold."""


class Step(NamedTuple):
    """What a method's step returns."""

    iterate: Any
    """Any pytree of arrays. If one is not finite, the step is tried with more caution."""
    point: Point
    """The estimate of a solution. Where there is none, it may grow into a certificate."""
    decrement: ArrayLike = 0.0
    """The local norm of the direction, for the history."""
    length: ArrayLike = 1.0
    """The length of the step, for the history."""
    ready: Bool[ArrayLike, ""] = True
    """Whether the run may end here, if the termination criteria agree."""
    lost: Bool[ArrayLike, ""] = False
    """Whether the method can get no further."""
    patient: bool = False
    """Whether theory promises progress, so that steps which show little are no stall."""
    kappa: ArrayLike = 0.0
    """The slack of the homogeneous equation of the gap, if any. Nothing reads it."""
    gap: ArrayLike | None = None
    """A bound on the objective's error, if `sᵀz` is none."""


class _Fixed(NamedTuple):
    system: NewtonSystem
    criteria: Criteria
    first: Step


class _State(State):
    iterate: Any
    monitor: Monitor
    best: Point
    rank: Scalar
    proof: Point


class Method(Solver):
    """The base of a new solver: write `begin` and `advance`, for a linear cost.

    It gets the termination test, certificates, derivatives, `gap=` and quadratic costs.
    Where its own run ends short of those, the default solver goes on, and `steps` counts
    both.
    """

    needs_interior: ClassVar[bool] = False
    """Whether `begin` needs `task.interior`, a point of the central path."""
    lands: ClassVar[bool] = False
    """Whether it aims at `task.gap` itself."""

    @abc.abstractmethod
    def begin(self, task: Task, system: NewtonSystem) -> Step:
        """The first iterate."""

    @abc.abstractmethod
    def advance(
        self, task: Task, system: NewtonSystem, iterate: Any, caution: Scalar
    ) -> Step:
        """One step. `caution` is for `system.factor`."""

    def prepare(self, task: Task) -> _Fixed:
        system = self.system(task.program)
        return _Fixed(system, task.criteria, self.begin(task, system))

    def init(self, task: Task, fixed: _Fixed) -> _State:
        first, nan = fixed.first, jnp.nan * task.rtol
        point = task.program.parked(first.point)
        at = fixed.criteria.accuracy(task.program, point, task.program.residual(point))
        return _State(
            status=first_of((first.lost, Code.INACCURATE), otherwise=Code.RUNNING),
            progress=self._seen(at, first).progress(nan, nan),
            iterate=first.iterate,
            monitor=Monitor.fresh(task.program),
            best=point,
            rank=jnp.full_like(nan, jnp.inf),
            proof=point,
        )

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program, watchdog = task.program, state.monitor.watchdog
        step = self.advance(task, fixed.system, state.iterate, watchdog.caution)
        moved, point = all_finite(step.iterate), program.parked(step.point)
        r = program.residual(point)
        at = self._seen(fixed.criteria.accuracy(program, point, r), step)
        done, near = moved & step.ready & (at.error <= 1), False
        if task.gap is not None and self.lands:
            done = (
                moved & step.ready & is_centred(program, point, r, at, 0 * at.gap, True)
            )
        elif task.gap is not None:
            done, near = False, moved & (at.gap <= tuning.APPROACH * task.gap)
        improved = moved & ((at.error < state.rank) | done | near)
        rank = jnp.where(improved, at.error, state.rank)
        lost = watchdog.is_hopeless | (moved & (step.lost | is_spent(program, at)))
        monitor, seen = state.monitor.after(
            program,
            at,
            at.strict,
            rank,
            moved,
            patient=step.patient,
            lost=lost,
        )
        status = first_of(
            (done, Code.OPTIMAL),
            (moved & seen.infeasible, Code.INFEASIBLE),
            (near | seen.stalled | (moved & seen.ray), Code.INACCURATE),
            otherwise=Code.RUNNING,
        )
        figures = (jnp.asarray(v, program.dtype) for v in (step.decrement, step.length))
        return _State(
            status=status,
            progress=at.progress(*figures),
            iterate=choose(moved, step.iterate, state.iterate),
            monitor=monitor,
            best=choose(improved, point, state.best),
            rank=jnp.where(near, 1, rank),
            proof=choose(seen.is_best_proof, point, state.proof),
        )

    def _seen(self, at: Accuracy, step: Step) -> Accuracy:
        return at if step.gap is None else dataclasses.replace(at, gap=step.gap)

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        point = choose(state.status == Code.INFEASIBLE, state.proof, state.best)
        return Outcome(point, state.status, (state.iterate, state.rank))

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)

    def drive(self, task: Task, course: Course) -> tuple[Outcome, Course]:
        program = task.program
        default = PredictorCorrector(linear_solver=self.linear_solver)
        if program.h.size == 0 and program.P is None:
            return course.run(default, task)
        own_task, cold = lift.lifted(task), times(jnp.nan, program.central_point())
        if program.P is not None:
            own_task = self.complete(own_task)

        def own_run(course: Course, wanted: Any, interior: Point | None = None) -> Any:
            if interior is not None:
                interior = lift.raised(program, own_task.program, interior)
            given = dataclasses.replace(own_task, interior=interior)
            own, course = course.run(self, given, wanted)
            (iterate, rank), point = own.extra, lift.lowered(program, own.point)
            final = (own.status == Code.OPTIMAL) & self.is_final(task)
            if self.is_final(task) and (task.gap is None or not self.lands):
                final &= self._is_accurate(task, point)
            final |= (own.status == Code.INFEASIBLE) & (program.P is None)
            final |= own.status == Code.RUNNING
            guess = choose(rank < _NEAR, point, cold)
            return Outcome(point, own.status, iterate), guess, ~final, course

        if not self.needs_interior:
            own, guess, more, course = own_run(course, True)
            last, course = course.run(
                default, dataclasses.replace(task, guess=guess), more, Stage.FINISH
            )
            return self.concluded(task, own, choose(more, last, _plain(own))), course

        # One loop holds the default's two runs, so that it is compiled once.
        def turn(k: Array, carry: Any) -> Any:
            outcome, guess, wanted, course = carry
            # The central point at μ = 1. A gap of zero asks for a solution.
            gap = jnp.where(k == 0, program.degree, 0 if task.gap is None else task.gap)
            given = dataclasses.replace(task, gap=gap, guess=guess)
            found, course = course.run(
                default, given, wanted, jnp.where(k == 0, Stage.START, Stage.FINISH)
            )
            starts = (k == 0) & (found.status == Code.OPTIMAL) & (gap > 0)
            solved = (found.status == Code.NO_INTERIOR) & (task.gap is None)
            status = first_of((solved, Code.OPTIMAL), otherwise=found.status)
            outcome = choose(wanted, Outcome(found.point, status), outcome)
            own, guess, more, course = own_run(course, starts, found.point)
            again = (k == 0) & (status == Code.INACCURATE)
            outcome = choose(starts, _plain(own), outcome)
            return outcome, choose(starts, guess, cold), (starts & more) | again, course

        carry = (
            Outcome(cold, first_of(otherwise=Code.RUNNING)),
            cold,
            jnp.array(True),
            course,
        )
        outcome, *_, course = jax.lax.fori_loop(0, 2, turn, tied(carry, program.c))
        return outcome, course

    def _is_accurate(self, task: Task, point: Point) -> Bool[Array, ""]:
        """Whether the forward error is met too, which a method's steps do not estimate."""
        program, criteria = task.program, task.criteria
        d = newton_step(self.system(program), criteria.ruler, point, 0 * point.z)
        return forward_error(criteria, program, point, d, jnp.abs(d.vector)).strict <= 1

    def is_final(self, task: Task) -> bool:
        """Whether its solution needs no aligning of `s` and `z`, which curved cones do."""
        return task.program.P is None and not task.program.cones.stacks

    def concluded(self, task: Task, own: Outcome, outcome: Outcome) -> Outcome:
        """The `outcome` to return. The `extra` of the method's `own` is its last iterate."""
        return outcome


def paced(problem: Problem, least: int, per_root: int) -> int:
    """A step limit that grows as `√ν`, with room for the default solver's runs."""
    limit = least + int(per_root * row_count(problem) ** 0.5)
    return limit + PredictorCorrector.default_max_steps


def row_count(problem: Problem) -> int:
    """The number of cone rows, bounds included: about the most that `ν` can be."""
    n, ranges = problem.c.shape[-1], problem._sizes().get("z_l", 0)
    bounds = sum(bound is not None for bound in (problem.lb, problem.ub))
    return problem.cones.dim + (2 * (n + ranges) if ranges else bounds * n)


def _plain(outcome: Outcome) -> Outcome:
    return Outcome(outcome.point, outcome.status)
