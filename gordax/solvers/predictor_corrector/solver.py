"""The default solver: a step, the termination test, and the table of phases."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ... import tuning
from ...linear import NewtonSystem
from ...program import Point, Program
from ...trees import choose, once
from ..base import Code, Conditions, Outcome, Scalar, Solver, State, Task, first_of
from ..conditions import central_conditions, final_mu
from ..start import Start, cold_start, warm_start
from ..termination import Accuracy, Criteria, Findings, Monitor
from ..termination.monitor import loose_tolerance
from .embedding import Target
from .exact_gap import Centring, Verdict, next_mu
from .iterate import Iterate
from .phases import Events, Phase, program_of, transition
from .step import Step, mehrotra_step


class _Best(NamedTuple):
    """The point to return. Its errors are multiples of their tolerances."""

    point: Point
    backward: Scalar
    forward: Scalar
    rank: Scalar
    """Lower is better. It is negative if the backward error is met."""
    rounding: Scalar

    def is_acceptable(self, program: Program) -> Bool[Array, ""]:
        """Whether it is `optimal` if no step can improve it.

        In float64, an error in `x` that outlasts the backward error is the problem's own.
        In float32 it may well be the arithmetic's.
        """
        is_single = program.dtype != jnp.float64
        most = tuning.FORWARD if is_single else jnp.inf
        return (self.backward <= 1) & (self.forward <= most)


class _State(State):
    phase: Int[Array, ""]
    iterate: Iterate
    target: Target
    proximity: Scalar
    centring: Centring
    monitor: Monitor
    best: _Best
    proof: Point
    """The best Farkas certificate, or the ray."""
    is_warm: Bool[Array, ""]
    """Whether the run began at a guess, so that a cold one may yet do better."""
    restarts: Int[Array, ""]


class _Fixed(NamedTuple):
    system: NewtonSystem
    criteria: Criteria
    cold: Start
    afresh: _State
    """The state at the cold start."""


class PredictorCorrector(Solver):
    """Mehrotra's method on the homogeneous embedding, for any `Problem`.

    With `gap=ε` it returns the point of the central path at `μ = ε/ν`.

    Args:
        correctors: Corrector solves for each factorisation. By default there are one
            to three: more where cones are curved or a factorisation is costly.
        linear_solver: The lineax solver of the Newton systems. By default it is a
            Cholesky factorisation, or a sparse one where that gains.
    """

    correctors: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.correctors is not None and self.correctors < 1:
            raise ValueError(
                f"correctors must be at least 1, but is {self.correctors}."
            )

    def prepare(self, task: Task) -> _Fixed:
        program, criteria = task.program, task.criteria
        cold = cold_start(program, final_mu(task))
        return _Fixed(self.system(program), criteria, cold, _at(task, criteria, cold))

    def init(self, task: Task, fixed: _Fixed) -> _State:
        wants_gap, final = _wants_gap(task), final_mu(task)
        state, start, near = fixed.afresh, fixed.cold, False
        if task.guess is not None:
            start = warm_start(task.program, task.guess, final, start)
            is_warm = start.mu < fixed.cold.mu
            near = is_warm & (start.mu <= tuning.APPROACH * final)
            state = dataclasses.replace(
                _at(task, fixed.criteria, start), is_warm=is_warm
            )
        floor = jnp.where(wants_gap, jnp.minimum(final, start.mu / 2), 0)
        target = state.target._replace(
            centring=jnp.asarray(near & wants_gap),
            mu=jnp.where(near, next_mu(task, start.mu), floor),
        )
        phase = first_of((wants_gap, Phase.GAP), otherwise=Phase.SOLVE)
        return dataclasses.replace(state, target=target, phase=phase)

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program, target = task.program, state.target
        if task.gap is None and not program.cones.stacks:
            target = target._replace(centring=False)
        costly = program.c.size >= tuning.COSTLY
        correctors = self.correctors or 1 + bool(program.cones.stacks) + costly
        caution = state.monitor.watchdog.caution
        step = mehrotra_step(
            fixed.system, fixed.criteria, state.iterate, target, caution, correctors
        )
        state, events = _tested(
            task, fixed, dataclasses.replace(state, target=target), step
        )
        status, phase, restart = transition(state.phase, events)
        onward = dataclasses.replace(state, status=status)
        return choose(once(restart), _restarted(task, fixed, state, phase), onward)

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        best, stalled = state.best, state.status == Code.INACCURATE
        # After a ray, the best point is one that ran off along it.
        stalled &= state.phase != Phase.FEASIBILITY
        accepted = stalled & best.is_acceptable(task.program)
        status = first_of((accepted, Code.OPTIMAL), otherwise=state.status)
        if task.gap is not None:
            missed = (status == Code.OPTIMAL) & (state.phase != Phase.GAP)
            missed &= _wants_gap(task)
            # A gap near its own rounding may be missed though an interior exists.
            too_fine = tuning.CLEAR * best.rounding > task.gap
            status = first_of(
                (missed & too_fine, Code.INACCURATE),
                (missed, Code.NO_INTERIOR),
                otherwise=status,
            )
        proved = (status == Code.INFEASIBLE) | (status == Code.UNBOUNDED)
        return Outcome(choose(proved, state.proof, best.point), status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)


def _wants_gap(task: Task) -> Array | bool:
    return task.gap is not None and (task.program.degree > 0) & (task.gap > 0)


def _at(task: Task, criteria: Criteria, start: Start) -> _State:
    program, point = task.program, start.point
    zero, count = jnp.zeros((), program.dtype), jnp.zeros((), jnp.int32)
    at, never = criteria.accuracy(program, point, start.residual), zero + jnp.inf
    return _State(
        status=count + Code.RUNNING,
        progress=at.progress(zero + jnp.nan, zero + jnp.nan),
        phase=count + Phase.SOLVE,
        iterate=Iterate.first(program, start, at.measures),
        target=Target(jnp.array(False), zero, zero + 1, at.tolerance),
        proximity=never,
        centring=Centring.fresh(task),
        monitor=Monitor.fresh(program),
        best=_Best(point, never, never, never, zero),
        proof=point,
        is_warm=jnp.array(False),
        restarts=count,
    )


def _tested(
    task: Task, fixed: _Fixed, state: _State, step: Step
) -> tuple[_State, Events]:
    """The termination test: measure the new point, and say what it shows."""
    phase, point, centred = state.phase, step.point, jnp.asarray(state.target.centring)
    on_gap = jnp.asarray(task.gap is not None and phase == Phase.GAP)
    solving = (phase == Phase.SOLVE) | on_gap
    program = program_of(phase, task.program)
    r = program.residual(point)
    at = fixed.criteria.accuracy(program, point, r)
    kappa = jnp.where(centred, at.gap / jnp.maximum(program.degree, 1), step.kappa)

    remaining = shortfall = jnp.maximum(at.strict, step.forward.strict)
    if not program.cones.exact_step:
        remaining = jnp.maximum(remaining, step.derivative / _alignment(at, True))
        shortfall = jnp.maximum(remaining, step.proximity / _alignment(at, centred))
    shortfall = jnp.where(phase == Phase.FEASIBILITY, at.infeasibility, shortfall)
    rank = jnp.where(at.error <= 1, -1 / shortfall, at.error)
    centring, verdict = (
        state.centring,
        Verdict(*[jnp.array(False)] * len(Verdict._fields)),
    )
    if task.gap is not None:
        centring, verdict = centring.after(
            task, centred & on_gap, state.target.mu, step, r, at
        )
    improved = (solving & (rank < state.best.rank)) | verdict.reached
    best = _Best(point, at.error, step.forward.normwise, rank, at.rounding)
    best = choose(once(improved), best, state.best)
    # If even a run with no sides goes as far as rounding lets it, there is no solution.
    refuted = (phase == Phase.RAY) & at.certificates.is_rounded
    best = best._replace(backward=jnp.where(refuted, jnp.inf, best.backward))
    least = jnp.where(solving, best.backward, jnp.inf)
    monitor, seen = state.monitor.after(
        program, at, shortfall, least, kappa, step.length > 0, centred & on_gap
    )
    events = _events(program, state, at, shortfall, best, seen, verdict)
    return _State(
        status=state.status,
        progress=at.progress(step.decrement, step.length),
        phase=phase,
        iterate=state.iterate.next(program, point, kappa, r, at, monitor.watchdog.idle),
        target=_target(task, state, step, at, remaining, verdict, centring),
        proximity=step.proximity,
        centring=centring,
        monitor=monitor,
        best=best,
        proof=choose(once(events.ray | seen.is_best_proof), point, state.proof),
        is_warm=state.is_warm,
        restarts=state.restarts,
    ), events


def _events(
    program: Program,
    state: _State,
    at: Accuracy,
    shortfall: Scalar,
    best: _Best,
    seen: Findings,
    verdict: Verdict,
) -> Events:
    phase, found = state.phase, at.certificates
    solved = (phase == Phase.SOLVE) & (shortfall <= 1)
    solved |= (phase == Phase.GAP) & verdict.reached
    solved |= (phase == Phase.FEASIBILITY) & seen.feasible
    # With no sides, a solution shows that there is no ray.
    solved |= (phase == Phase.RAY) & (at.error <= 1)
    stalled = seen.stalled | ((phase == Phase.GAP) & verdict.lost)
    failed = stalled & ~best.is_acceptable(program)
    rough_ray = (found.ray < tuning.ROUGH) & (failed | found.is_rounded)
    return Events(
        solved=solved,
        infeasible=seen.infeasible,
        ray=seen.ray | ((phase == Phase.RAY) & (found.ray < loose_tolerance(program))),
        rough_ray=rough_ray | (found.is_rounded & (solved | stalled)),
        stalled=stalled,
        cold_may_help=state.is_warm & (failed | (phase == Phase.GAP)),
    )


def _alignment(at: Accuracy, centred: Array | bool) -> Scalar:
    """The proximity that a barrier's Hessian needs, to stand for the cone's curvature.
    What a centring step leaves may be rounding."""
    rounding = jnp.where(centred, tuning.MODERATE * jnp.abs(at.blur), 0)
    return tuning.NEAR * at.tolerance + rounding


def _target(
    task: Task,
    state: _State,
    step: Step,
    at: Accuracy,
    remaining: Scalar,
    verdict: Verdict,
    centring: Centring,
) -> Target:
    """That of the next step: down the path, to the exact gap, or to align `s` and `z`."""
    program, on_gap = task.program, task.gap is not None and state.phase == Phase.GAP
    cones, mu = program.cones, at.gap / jnp.maximum(program.degree, 1)
    # On a curved cone x is off by √μ times the proximity, and by μ once it is aligned.
    aligned = jnp.maximum(at.strict, remaining**2 * tuning.FORWARD * at.tolerance)
    aligned = jnp.where(state.proximity > tuning.ALIGNED, aligned, remaining)
    # Going far past the goal would cost digits there.
    floor = tuning.CLOSE * mu / jnp.minimum(aligned, remaining) if cones.stacks else 0
    floor = jnp.where(on_gap, centring.threshold / tuning.APPROACH, floor)
    floor, centre = jnp.minimum(floor, mu / 2), verdict.centring & on_gap
    if cones.stacks:
        # A short step means that a cone is at the edge of its neighbourhood, or else
        # as near to its boundary as rounding allows.
        gentle = mu / 2 if cones.exact_step else mu
        floor = jnp.where(step.length < tuning.SHORT, gentle, floor)
        # The estimate of the error is one step old.
        before = jnp.where(state.target.centring, state.proximity, jnp.inf)
        stale = jnp.asarray(state.target.centring) & (before > tuning.ALIGNED)
        align = (step.proximity > tuning.ALIGNED) | (stale & (remaining > 1))
        if not cones.exact_step:
            align |= (step.proximity > _alignment(at, state.target.centring)) & (
                remaining <= 1
            )
        align &= (
            (at.error <= 1) & (aligned < tuning.NEAR) & (step.proximity < before / 2)
        )
        centre |= align & (state.phase == Phase.SOLVE)
    if task.gap is not None or cones.stacks:
        centre = once(centre)
    central = jnp.where(on_gap, next_mu(task, mu, step.length), mu)
    return Target(
        centring=centre,
        mu=jnp.where(centre, central, floor),
        removed=jnp.asarray(on_gap, program.dtype),
        tolerance=jnp.where(centre & on_gap, 0, at.tolerance),
    )


def _restarted(
    task: Task, fixed: _Fixed, state: _State, phase: Int[Array, ""]
) -> _State:
    """The cold start of a phase, with all that the run has found."""
    program, again = task.program, fixed.afresh
    shift = program_of(phase, program).constants - program.constants
    feasible = state.monitor.feasible & (state.phase != Phase.RAY)
    return dataclasses.replace(
        again,
        phase=phase,
        iterate=again.iterate._replace(residual=again.iterate.residual + shift),
        progress=state.progress,
        monitor=dataclasses.replace(again.monitor, feasible=feasible),
        best=state.best,
        proof=state.proof,
        restarts=state.restarts + 1,
    )
