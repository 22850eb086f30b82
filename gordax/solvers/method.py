"""A method that only proposes points, and all that is done for it.

A quadratic cost is lifted to a cone, and each point is judged on the user's problem. What
a method's theory does not cover, the default method adds in a run of its own: an interior
start before it, and a finish after it.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .. import tuning
from ..derivative.central import central_conditions
from ..kkt import NewtonSystem
from ..model.problem import Problem
from ..presolve.program import Point, Program
from ..trees import Flag, Scalar, all_finite, choose, largest, tied, times
from . import lift, termination
from .base import Code, Conditions, Outcome, Solver, State, Task, first_of
from .driver import Course, Stage
from .predictor_corrector import PredictorCorrector
from .termination import Accuracy, Criteria, Monitor, is_centred, is_spent

_NEAR = 1e4
"""The finish starts from a point within this multiple of the tolerance, or else cold."""
_GAP_ERROR = 0.25
"""A pair has the gap if it misses by `eps` to this power, as one Newton step can."""
_FEASIBLE = 0.8
"""A start counts as feasible if its residuals are below `eps` to this power."""


class Step(NamedTuple):
    """What a method's step returns."""

    iterate: Any
    """Any pytree of arrays. If one is not finite, the step is retried, regularised more."""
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
    no_interior: Bool[ArrayLike, ""] = False
    """Whether it has proved that no pair is strictly feasible, so that it aims at a
    solution in place of `task.gap`."""


class _Fixed(NamedTuple):
    own: Task
    """The task as the method sees it, with a linear cost."""
    system: NewtonSystem
    first: Step
    criteria: Criteria
    stated: NewtonSystem
    """The system of the user's program, which is `system` unless that was lifted."""


class _State(State):
    iterate: Any
    monitor: Monitor
    best: Point
    rank: Scalar
    """The backward error of `best`. Once that is met, minus one over its forward error."""
    proof: Point


class Method(Solver):
    """The base of a new solver: write `begin` and `advance`, for a linear cost.

    It gets the termination test, certificates, derivatives, `gap=` and quadratic costs.

    Args:
        finish: Whether the default solver goes on where the method's own run ends short of
            an answer. With `False`, the result is what the method itself reached, with its
            own status.
        linear_solver: The lineax solver of the Newton systems.
    """

    finish: bool = eqx.field(default=True, static=True, kw_only=True)
    needs_interior: ClassVar[bool] = False
    """Whether `begin` needs `task.interior`, a point of the central path."""
    lands: ClassVar[bool] = False
    """Whether it aims at `task.gap` itself."""

    @abc.abstractmethod
    def begin(self, task: Task, system: NewtonSystem) -> Step:
        """The first iterate."""

    @abc.abstractmethod
    def advance(
        self, task: Task, system: NewtonSystem, iterate: Any, reg_factor: Scalar
    ) -> Step:
        """One step. Pass `reg_factor`, the regularisation factor, on to `system.factor`."""

    def prepare(self, task: Task) -> _Fixed:
        own = self.complete(lift.lifted(task)) if lift.is_needed(task.program) else task
        system = self.system(own.program)
        stated = system if own is task else super().system(task.program)
        return _Fixed(own, system, self.begin(own, system), task.criteria, stated)

    def init(self, task: Task, fixed: _Fixed) -> _State:
        program = task.program
        first = fixed.first
        nan = jnp.nan * task.rtol
        point = program.reset_masked(lift.lowered(program, first.point))
        at = fixed.criteria.accuracy(program, point, program.residual(point))
        return _State(
            status=first_of((first.lost, Code.INACCURATE), otherwise=Code.RUNNING),
            progress=self._seen(at, first).progress(nan, nan),
            iterate=first.iterate,
            monitor=Monitor.fresh(program),
            best=point,
            rank=jnp.full_like(nan, jnp.inf),
            proof=point,
        )

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program = task.program
        watchdog = state.monitor.watchdog
        step = self.advance(fixed.own, fixed.system, state.iterate, watchdog.reg_factor)
        moved = all_finite(step.iterate)
        point = program.reset_masked(lift.lowered(program, step.point))
        r = program.residual(point)
        at = self._seen(fixed.criteria.accuracy(program, point, r), step)

        ready = moved & step.ready
        no = jnp.array(False)
        on_gap = no
        on_target = no
        near = no
        if task.gap is not None:
            on_gap = (program.degree > 0) & jnp.logical_not(step.no_interior)
            if self.lands:
                on_target = on_gap & ready
                on_target &= is_centred(program, point, r, at, 0 * at.gap, True)
                on_target &= jnp.abs(at.gap / task.gap - 1) <= program.eps**_GAP_ERROR
            else:
                near = on_gap & moved & (at.gap <= tuning.APPROACH * task.gap)
        met = ready & ~on_gap & (at.error <= 1)
        forward = jnp.maximum(at.strict, self._x_error(task, fixed, point, met))
        rank = jnp.where(met, -1 / forward, jnp.maximum(at.error, 1))
        rank = jnp.where(on_target, -1, jnp.where(near, 1, rank))
        improved = moved & ((rank <= state.rank) | near)
        rank = jnp.where(improved, rank, state.rank)

        spent = is_spent(program, at) & (program.degree > 0)
        lost = watchdog.is_hopeless | (moved & (step.lost | spent))
        # Where solutions are not unique, the estimate is rounding over μ, and only grows.
        lost |= met & (-rank * forward > tuning.NEAR)
        shortfall = jnp.where(met, forward, at.strict)
        monitor, standing = state.monitor.after(
            program, at, shortfall, rank, moved, step.patient, lost
        )
        proofs = termination.proofs(
            program, fixed.criteria.norms, point, at.certificates
        )
        monitor, seen = monitor.examined(program, proofs, standing)
        # A stall is judged as the default solver's is.
        enough = 0 if program.dtype == jnp.float64 else -1 / tuning.FORWARD
        stalled = seen.stalled & ~seen.ray & ~seen.infeasible
        solved = rank <= jnp.where(stalled, enough, -1)
        status = first_of(
            (solved & step.no_interior & (task.gap is not None), Code.NO_INTERIOR),
            (solved, Code.OPTIMAL),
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
            rank=rank,
            proof=choose(seen.is_best_proof, proofs.farkas.point, state.proof),
        )

    def _seen(self, at: Accuracy, step: Step) -> Accuracy:
        return at if step.gap is None else dataclasses.replace(at, gap=step.gap)

    def _x_error(self, task: Task, fixed: _Fixed, point: Point, wanted: Flag) -> Scalar:
        """The error in `x` over its tolerance. It costs a factorisation where `wanted`."""

        def estimate() -> Scalar:
            criteria = fixed.criteria
            program = task.program
            goal = 0 * point.z
            d = termination.newton_step(fixed.stated, criteria.norms, point, goal)
            change = jnp.abs(d.vector)
            return termination.forward_error(criteria, program, point, d, change).strict

        unknown = tied(jnp.inf + task.rtol, point.vector)
        return jax.lax.cond(wanted, estimate, lambda: unknown)

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        point = choose(state.status == Code.INFEASIBLE, state.proof, state.best)
        return Outcome(point, state.status, (state.iterate, state.rank))

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)

    def drive(self, task: Task, course: Course) -> tuple[Outcome, Course]:
        program = task.program
        default = PredictorCorrector(linear_solver=self.linear_solver)
        cold = times(jnp.nan, program.central_point())

        def own_run(course: Course, wanted: Any, interior: Point | None = None) -> Any:
            given = dataclasses.replace(task, interior=interior)
            own, course = course.run(self, given, wanted, Stage.METHOD)
            iterate, rank = own.extra
            final = (rank <= -1) & self.is_final(task)
            # A certificate loses half of its digits in the lift.
            final |= (own.status == Code.INFEASIBLE) & (program.P is None)
            final |= own.status == Code.RUNNING
            guess = choose(rank < _NEAR, own.point, cold)
            return Outcome(own.point, own.status, iterate), guess, ~final, course

        if not self.needs_interior:
            own, guess, more, course = own_run(course, True)
            outcome = Outcome(own.point, own.status)
            if self.finish:
                given = dataclasses.replace(task, guess=guess)
                last, course = course.run(default, given, more, Stage.FINISH)
                outcome = choose(more, last, outcome)
            return self.concluded(task, own, outcome), course

        # One loop holds the default's two runs, so that it is compiled once.
        def turn(k: Array, carry: Any) -> Any:
            outcome, guess, wanted, course = carry
            # The central point at μ = 1. A gap of zero asks for a solution.
            gap = jnp.where(k == 0, program.degree, 0 if task.gap is None else task.gap)
            given = dataclasses.replace(task, gap=gap, guess=guess)
            stage = jnp.where(k == 0, Stage.START, Stage.FINISH)
            found, course = course.run(default, given, wanted, stage)
            starts = (k == 0) & (found.status == Code.OPTIMAL)
            own, guess, more, course = own_run(course, starts, found.point)
            own = Outcome(own.point, own.status)
            outcome = choose(starts, own, choose(wanted, found, outcome))
            # Where the method cannot start, the finish has the whole problem to solve.
            solution = (found.status == Code.NO_INTERIOR) & (task.gap is None)
            guess = choose(starts, guess, choose(solution, found.point, cold))
            more = jnp.where(starts, more, solution | (found.status == Code.INACCURATE))
            return outcome, guess, more, course

        first = Outcome(cold, first_of(otherwise=Code.RUNNING))
        carry = tied((first, cold, jnp.array(True), course), program.c)
        outcome, *_, course = jax.lax.fori_loop(0, 1 + self.finish, turn, carry)
        return outcome, course

    def is_final(self, task: Task) -> bool:
        """Whether its solution will do for a derivative. A cone that is known only by its
        barrier needs a point on the central path."""
        return task.program.cones.exact_step

    def concluded(self, task: Task, own: Outcome, outcome: Outcome) -> Outcome:
        """The `outcome` to return. The `extra` of the method's `own` is its last iterate."""
        return outcome


def feasible_start(program: Program, guess: Point) -> tuple[Point, Flag, Flag]:
    """The guess with the slack of its `x`, and whether each side is strictly feasible."""
    point = program.reset_masked(guess.replace(s=program.h - program.rows(guess.x)))
    r = program.residual(point)
    cones = program.cones
    rounding = program.data_eps**_FEASIBLE
    primal = largest(r.equality) <= rounding * (1 + largest(point.x))
    dual = largest(r.dual) <= rounding * (1 + largest(point.y, point.z))
    primal &= cones.contains(point.s)
    return point, primal, dual & cones.dual().contains(point.z)


def paced(problem: Problem, least: int, per_root: int) -> int:
    """A step limit that grows as `√ν`, with room for the default solver's runs."""
    limit = least + int(per_root * row_count(problem) ** 0.5)
    return limit + PredictorCorrector.default_max_steps


def row_count(problem: Problem) -> int:
    """The number of cone rows, bounds included: about the most that `ν` can be."""
    n = problem.c.shape[-1]
    ranges = problem._sizes().get("z_l", 0)
    bounds = sum(bound is not None for bound in (problem.lb, problem.ub))
    return problem.cones.dim + (2 * (n + ranges) if ranges else bounds * n)
