"""A method that only proposes points, and what is done for it in each step.

A quadratic cost is lifted to a cone, and each point is judged on the user's problem, by the
same monitor as the default solver's.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, PyTree

from .. import tuning
from ..derivative import Conditions, central_conditions
from ..kkt import NewtonSystem
from ..loops import tied
from ..model import Progress
from ..presolve import Code, Criteria, Outcome, Point, Program, Residual, Task
from ..reductions import all_finite
from ..shapes import Flag, Scalar
from ..trees import choose, first_of
from . import lift
from .base import Solver, State
from .loop import Loop
from .stages import Ending, method_and_finish, start_method_and_finish
from .termination import (
    Accuracy,
    Monitor,
    Observation,
    Phase,
    accuracy_of,
    forward_error,
    is_centred,
    newton_step,
)

_GOOD_GUESS_ERROR = 1e4
"""The finish starts from a point within this multiple of the tolerance, or else cold."""
_HANDOVER_GAP = 10
"""A method that does not aim at the exact gap leaves it to the finish from this multiple."""
_GAP_ERROR_POWER = 0.25
"""A pair has the gap if it misses by `eps` to this power, as one Newton step can."""
_FORWARD_GROWTH_LIMIT = 100
"""Where solutions are not unique, the estimate of the forward error is rounding over `μ`,
and only grows. A run ends once it is this multiple of its least."""


class Step(NamedTuple):
    """What a method's step returns."""

    iterate: PyTree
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
    patient: Bool[ArrayLike, ""] = False
    """Whether theory promises progress, so that steps which show little are no stall."""
    gap: ArrayLike | None = None
    """A bound on the objective's error, if `sᵀz` is none."""
    no_interior: Bool[ArrayLike, ""] = False
    """Whether it has proved that no pair is strictly feasible, so that it aims at a
    solution in place of `task.gap`."""


class _Fixed(NamedTuple):
    linear_task: Task
    """The task as the method sees it, with a linear cost."""
    linear_system: NewtonSystem
    first: Step
    criteria: Criteria
    system: NewtonSystem
    """That of the user's program."""


class _State(State):
    iterate: PyTree
    monitor: Monitor
    is_near_gap: Flag
    """Whether it has stopped to leave the exact gap to the finish."""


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
        self, task: Task, system: NewtonSystem, iterate: PyTree, reg_factor: Scalar
    ) -> Step:
        """One step. Pass `reg_factor`, the regularisation factor, on to `system.factor`."""

    def prepare(self, task: Task) -> _Fixed:
        if not lift.is_needed(task.program):
            system = self.system(task.program)
            return _Fixed(task, system, self.begin(task, system), task.criteria, system)
        lifted = self.complete(lift.lifted(task))
        lifted_system = self.system(lifted.program)
        first = self.begin(lifted, lifted_system)
        system = super().system(task.program)
        return _Fixed(lifted, lifted_system, first, task.criteria, system)

    def init(self, task: Task, fixed: _Fixed) -> _State:
        first = fixed.first
        point, _, accuracy = self._measured(task.program, fixed.criteria, first)
        nan = jnp.full((), jnp.nan, task.program.dtype)
        return _State(
            status=first_of((first.lost, Code.INACCURATE), otherwise=Code.RUNNING),
            progress=accuracy.progress(decrement=nan, length=nan),
            iterate=first.iterate,
            monitor=Monitor.fresh(task.program, point, Phase.SOLVE),
            is_near_gap=jnp.array(False),
        )

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program = task.program
        reg_factor = state.monitor.watchdog.reg_factor
        step = self.advance(
            fixed.linear_task, fixed.linear_system, state.iterate, reg_factor
        )
        seen = self._observation(task, fixed, state.monitor, step)
        monitor, report = state.monitor.after_step(program, seen)
        monitor, transition = monitor.reviewed(
            program, fixed.criteria.norms, seen.point, report, is_warm=False
        )

        is_near_gap = self._is_near_gap(task, step, seen)
        best = monitor.best._replace(
            point=choose(is_near_gap, seen.point, monitor.best.point)
        )
        has_missed_gap = jnp.logical_and(step.no_interior, task.gap is not None)
        status = first_of(
            # A method has only the phase SOLVE. The others are left to the finish.
            (transition.restart, Code.INACCURATE),
            ((transition.status == Code.OPTIMAL) & has_missed_gap, Code.NO_INTERIOR),
            ((transition.status == Code.RUNNING) & is_near_gap, Code.INACCURATE),
            otherwise=transition.status,
        )
        return _State(
            status=status,
            progress=_progress(program, seen.accuracy, step),
            iterate=choose(seen.moved, step.iterate, state.iterate),
            monitor=dataclasses.replace(monitor, best=best),
            is_near_gap=is_near_gap,
        )

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        merit = state.monitor.best.merit
        ending = Ending(
            iterate=state.iterate,
            is_solved=(merit <= -1) & (state.status != Code.INACCURATE),
            is_good_guess=(merit < _GOOD_GUESS_ERROR) | state.is_near_gap,
        )
        return dataclasses.replace(state.monitor.outcome(state.status), extra=ending)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self.linear_solver, task, outcome)

    def drive(self, task: Task, loop: Loop) -> tuple[Outcome, Loop]:
        if self.needs_interior:
            return start_method_and_finish(self, task, loop)
        return method_and_finish(self, task, loop)

    def is_final(self, task: Task) -> bool:
        """Whether its solution will do for a derivative. A cone that is known only by its
        barrier needs a point on the central path."""
        return task.program.cones.exact_step

    def concluded(self, task: Task, reached: Outcome, outcome: Outcome) -> Outcome:
        """The `outcome` to return. The `extra` of what the method itself has `reached` is its
        last iterate."""
        return outcome

    def _observation(
        self, task: Task, fixed: _Fixed, monitor: Monitor, step: Step
    ) -> Observation:
        program = task.program
        point, r, accuracy = self._measured(program, fixed.criteria, step)
        moved = all_finite(step.iterate)
        is_ready = moved & step.ready
        aims_at_gap = _aims_at_gap(task, step)
        has_exact_gap = jnp.array(False)
        if self.lands and task.gap is not None:
            has_exact_gap = (
                aims_at_gap & is_ready & _has_gap(program, point, r, accuracy, task.gap)
            )

        is_eligible = is_ready & ~aims_at_gap
        is_met = is_eligible & (accuracy.error <= 1)
        forward = jnp.maximum(
            accuracy.strict, self._forward_error(fixed, point, is_met)
        )
        # The merit of a solution is minus one over its forward error.
        has_grown = is_met & (-monitor.best.merit * forward > _FORWARD_GROWTH_LIMIT)
        is_stuck = moved & (step.lost | _has_spent_gap(program, accuracy))
        return Observation(
            point=point,
            accuracy=accuracy,
            shortfall=jnp.where(is_met, forward, accuracy.strict),
            forward=forward,
            moved=moved,
            is_eligible=is_eligible,
            has_exact_gap=has_exact_gap,
            is_patient=jnp.asarray(step.patient),
            is_lost=is_stuck | has_grown | monitor.watchdog.is_hopeless,
        )

    def _measured(
        self, program: Program, criteria: Criteria, step: Step
    ) -> tuple[Point, Residual, Accuracy]:
        """The step's point as one of the user's program, and how accurate it is there."""
        point = program.reset_masked(lift.lowered(program, step.point))
        r = program.residual(point)
        accuracy = accuracy_of(criteria, program, point, r)
        if step.gap is not None:
            accuracy = dataclasses.replace(accuracy, gap=step.gap)
        return point, r, accuracy

    def _forward_error(self, fixed: _Fixed, point: Point, wanted: Flag) -> Scalar:
        """The error in `x` over its tolerance. It costs a factorisation where `wanted`."""
        criteria = fixed.criteria
        program = fixed.system.program

        def estimate() -> Scalar:
            d = newton_step(
                fixed.system, criteria.norms, point, jnp.zeros_like(point.z)
            )
            return forward_error(criteria, program, point, d, jnp.abs(d.vector)).strict

        unknown = tied(jnp.full((), jnp.inf, program.dtype), point.vector)
        return jax.lax.cond(wanted, estimate, lambda: unknown)

    def _is_near_gap(self, task: Task, step: Step, seen: Observation) -> Flag:
        if self.lands or task.gap is None:
            return jnp.array(False)
        is_near = seen.accuracy.gap <= _HANDOVER_GAP * task.gap
        return _aims_at_gap(task, step) & seen.moved & is_near


def _progress(program: Program, accuracy: Accuracy, step: Step) -> Progress:
    decrement = jnp.asarray(step.decrement, program.dtype)
    return accuracy.progress(decrement, jnp.asarray(step.length, program.dtype))


def _aims_at_gap(task: Task, step: Step) -> Flag:
    if task.gap is None:
        return jnp.array(False)
    return (task.program.degree > 0) & jnp.logical_not(step.no_interior)


def _has_gap(
    program: Program, point: Point, r: Residual, accuracy: Accuracy, gap: Scalar
) -> Flag:
    """Whether the pair is strictly feasible, with this gap. It need not be central."""
    no_decrement = jnp.zeros_like(gap)
    is_feasible = is_centred(
        program, point, r, accuracy, no_decrement, is_repeated=True
    )
    return is_feasible & (
        jnp.abs(accuracy.gap / gap - 1) <= program.eps**_GAP_ERROR_POWER
    )


def _has_spent_gap(program: Program, accuracy: Accuracy) -> Flag:
    """Whether the gap has fallen so far below its own rounding that no step can gain."""
    floor = jnp.maximum(accuracy.rounding / tuning.ROUNDING, program.eps**2)
    return (accuracy.gap < floor) & (program.degree > 0)
