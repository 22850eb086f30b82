"""The default solver: a step, the termination test, and the table of phases."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ... import tuning
from ...derivative.central import central_conditions
from ...kkt import NewtonSystem
from ...presolve.program import Point, Program
from ...trees import Count, Flag, Scalar, choose, materialised
from ..base import Code, Conditions, Outcome, Solver, State, Task, final_mu, first_of
from ..start import Start, cold_start, warm_start
from ..termination import Accuracy, Criteria, Monitor, Standing, proofs
from ..termination.certificates import Certificates, loose_tolerance, suspect_tolerance
from .best import Best
from .embedding import Target
from .exact_gap import Centring, Verdict, next_mu
from .iterate import Iterate
from .phases import Events, Phase, program_of, transition
from .step import Step, mehrotra_step
from .target import (
    barrier_tolerance,
    centring_on_gap,
    is_held_by_rounding,
    least_share,
    on_curved_cones,
)


class _Report(NamedTuple):
    """What the termination test found after a step, for the review."""

    solved: Flag
    """The phase has reached its goal."""
    standing: Standing
    certificates: Certificates

    def needs_review(self, program: Program) -> Flag:
        rough = self.certificates
        is_suspect = jnp.minimum(rough.farkas, rough.ray) < suspect_tolerance(program)
        is_suspect |= rough.is_rounded & (rough.ray < tuning.ROUGH)
        return self.solved | self.standing.stalled | is_suspect


class _State(State):
    phase: Count
    iterate: Iterate
    target: Target
    proximity: Scalar
    centring: Centring
    monitor: Monitor
    report: _Report
    best: Best
    proof: Point
    """The best Farkas certificate, or the ray."""
    is_warm: Flag
    """Whether the run began at a guess, so that a cold one may yet do better."""
    restarts: Count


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
            Cholesky factorisation, or a sparse one where that is faster.
    """

    correctors: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if (count := self.correctors) is not None and count < 1:
            raise ValueError(f"correctors must be at least 1, but is {count}.")

    def prepare(self, task: Task) -> _Fixed:
        program = task.program
        criteria = task.criteria
        cold = cold_start(program, final_mu(task))
        return _Fixed(self.system(program), criteria, cold, _at(task, criteria, cold))

    def init(self, task: Task, fixed: _Fixed) -> _State:
        wants_gap = _wants_gap(task)
        final = final_mu(task)
        state = fixed.afresh
        start = fixed.cold
        near = False
        if task.guess is not None:
            start = warm_start(task.program, task.guess, final, start)
            is_warm = start.mu < fixed.cold.mu
            near = is_warm & (start.mu <= tuning.APPROACH * final)
            state = replace(_at(task, fixed.criteria, start), is_warm=is_warm)
        floor = jnp.where(wants_gap, jnp.minimum(final, start.mu / 2), 0)
        central = centring_on_gap(next_mu(task, start.mu))
        target = choose(near & wants_gap, central, state.target._replace(mu=floor))
        phase = first_of((wants_gap, Phase.GAP), otherwise=Phase.SOLVE)
        return replace(state, target=target, phase=phase)

    def step(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        program = task.program
        target = state.target
        if task.gap is None and not program.cones.stacks:
            target = target._replace(centring=False)
        costly = program.c.size >= tuning.COSTLY
        correctors = self.correctors or 1 + bool(program.cones.stacks) + costly
        reg_factor = state.monitor.watchdog.reg_factor
        system = fixed.system
        criteria = fixed.criteria
        iterate = state.iterate
        step = mehrotra_step(system, criteria, iterate, target, reg_factor, correctors)
        state = _test(task, fixed, replace(state, target=target), step)
        pauses = state.report.needs_review(program)
        return replace(
            state, status=first_of((pauses, Code.PAUSED), otherwise=Code.RUNNING)
        )

    def review(self, task: Task, fixed: _Fixed, state: _State) -> _State:
        state, events = _examined(task, fixed, state)
        status, phase, restart = transition(state.phase, events)
        onward = replace(state, status=status)
        return choose(
            materialised(restart), _restarted(task, fixed, state, phase), onward
        )

    def terminate(self, task: Task, fixed: _Fixed, state: _State) -> Outcome:
        best = state.best
        stalled = state.status == Code.INACCURATE
        # After a ray, the best point is one that ran off along it.
        stalled &= state.phase != Phase.FEASIBILITY
        accepted = stalled & best.is_acceptable()
        status = first_of((accepted, Code.OPTIMAL), otherwise=state.status)
        if task.gap is not None:
            missed = (status == Code.OPTIMAL) & (state.phase != Phase.GAP)
            missed &= _wants_gap(task)
            # A gap near its own rounding may be missed though an interior exists.
            too_fine = tuning.CLEAR * best.rounding > task.gap
            reason = jnp.where(too_fine, Code.INACCURATE, Code.NO_INTERIOR)
            status = jnp.where(missed, reason.astype(status.dtype), status)
        proved = (status == Code.INFEASIBLE) | (status == Code.UNBOUNDED)
        return Outcome(choose(proved, state.proof, best.point), status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self, task, outcome)


def _wants_gap(task: Task) -> Array | bool:
    return task.gap is not None and (task.program.degree > 0) & (task.gap > 0)


def _at(task: Task, criteria: Criteria, start: Start) -> _State:
    program = task.program
    point = start.point
    zero = jnp.zeros((), program.dtype)
    count = jnp.zeros((), jnp.int32)
    at = criteria.accuracy(program, point, start.residual)
    never = zero + jnp.inf
    no = jnp.array(False)
    return _State(
        status=count + Code.RUNNING,
        progress=at.progress(zero + jnp.nan, zero + jnp.nan),
        phase=count + Phase.SOLVE,
        iterate=Iterate.first(program, start, at.measures),
        target=Target(jnp.array(False), zero, at.tolerance),
        proximity=never,
        centring=Centring.fresh(task),
        monitor=Monitor.fresh(program),
        report=_Report(no, Standing(no, no, no), Certificates(never, never, no)),
        best=Best.none(point),
        proof=point,
        is_warm=jnp.array(False),
        restarts=count,
    )


def _test(task: Task, fixed: _Fixed, state: _State, step: Step) -> _State:
    """The termination test: measure the new point, and say what it shows."""
    phase = state.phase
    point = step.point
    centred = jnp.asarray(state.target.centring)
    on_gap = jnp.asarray(task.gap is not None and phase == Phase.GAP)
    solving = (phase == Phase.SOLVE) | on_gap
    program = program_of(phase, task.program)
    r = program.residual(point)
    at = fixed.criteria.accuracy(program, point, r)

    # How many tolerances the point is from the goal: first but for its alignment.
    shortfall = unaligned = jnp.maximum(at.strict, step.forward.strict)
    if not program.cones.exact_step:
        derivative = step.derivative / barrier_tolerance(at, True)
        alignment = step.proximity / barrier_tolerance(at, centred)
        unaligned = jnp.maximum(unaligned, derivative)
        shortfall = jnp.maximum(unaligned, alignment)
    shortfall = jnp.where(phase == Phase.FEASIBILITY, at.infeasibility, shortfall)

    centring = state.centring
    verdict = Verdict.none()
    if task.gap is not None:
        aimed = state.target.mu
        centring, verdict = centring.after(task, centred & on_gap, aimed, step, r, at)
    # While a small cost carries a feasible point away, its gap grows.
    travels = solving & ~centred & (at.infeasibility <= 1)
    travels &= at.gap > tuning.TRAVEL * state.iterate.mu * (program.degree + 1)
    has_left = solving & ~centred & state.best.is_refuted(at, travels)
    best = state.best.after(step, at, shortfall, solving, verdict.reached | has_left)
    # If even a run with no sides goes as far as rounding lets it, there is no solution.
    refuted = (phase == Phase.RAY) & at.certificates.is_rounded
    best = best._replace(backward=jnp.where(refuted, jnp.inf, best.backward))

    kappa = jnp.where(centred, at.mu, step.kappa)
    mu = (at.gap + kappa) / (program.degree + 1)
    least = jnp.where(solving, best.backward, jnp.inf)
    moved = step.length > 0
    patient = (centred & on_gap) | has_left | (travels & ~at.is_settled)
    lost = (phase == Phase.GAP) & verdict.lost
    monitor, standing = state.monitor.after(
        program, at, shortfall, least, moved, patient
    )
    standing = standing._replace(stalled=(standing.stalled & ~travels) | lost)
    # A centring step does not try to improve.
    idle = jnp.where(centred, 0, monitor.watchdog.idle)
    rounding = state.iterate.rounding_after(program, at, idle)
    solved = (phase == Phase.SOLVE) & (shortfall <= 1)
    solved |= (phase == Phase.GAP) & verdict.reached
    solved |= (phase == Phase.FEASIBILITY) & monitor.is_feasible(program)
    # With no sides, a solution shows that there is no ray.
    solved |= (phase == Phase.RAY) & (at.error <= 1)
    return replace(
        state,
        progress=at.progress(step.decrement, step.length),
        iterate=Iterate(point, kappa, mu, r.vector, at.measures, rounding),
        target=_target(task, state, step, at, unaligned, verdict, centring),
        proximity=step.proximity,
        centring=centring,
        monitor=monitor,
        report=_Report(solved, standing, at.certificates),
        best=best,
    )


def _examined(task: Task, fixed: _Fixed, state: _State) -> tuple[_State, Events]:
    """Try the iterate as a certificate, and say all that it shows."""
    phase = state.phase
    solved, standing, rough = state.report
    program = program_of(phase, task.program)
    found = proofs(program, fixed.criteria.norms, state.iterate.point, rough)
    monitor, seen = state.monitor.examined(program, found, standing)

    is_refined = (phase == Phase.RAY) & (found.ray.defect < loose_tolerance(program))
    ray = seen.ray | is_refined
    failed = seen.stalled & ~state.best.is_acceptable()
    is_rough = rough.ray < tuning.ROUGH
    would_end = is_rough | solved | seen.stalled
    events = Events(
        solved=solved,
        infeasible=seen.infeasible,
        ray=ray,
        rough_ray=(is_rough & failed) | (rough.is_rounded & would_end),
        stalled=seen.stalled,
        cold_may_help=state.is_warm & (failed | (phase == Phase.GAP)),
    )
    proof = choose(seen.is_best_proof, found.farkas.point, state.proof)
    proof = choose(ray & ~seen.infeasible, found.ray.point, proof)
    best = state.best
    if program.dtype != jnp.float64:
        # In float32 a point far along a ray can look settled, so the ray must be ruled out.
        is_open = (phase == Phase.RAY) & seen.stalled & ~solved
        best = best._replace(backward=jnp.where(is_open, jnp.inf, best.backward))
    return replace(state, monitor=monitor, proof=proof, best=best), events


def _target(
    task: Task,
    state: _State,
    step: Step,
    at: Accuracy,
    shortfall: Scalar,
    verdict: Verdict,
    centring: Centring,
) -> Target:
    program = task.program
    on_gap = task.gap is not None and state.phase == Phase.GAP
    mu = at.mu
    align = jnp.array(False)
    least = 0 * at.mu
    if program.cones.stacks:
        centred = jnp.asarray(state.target.centring)
        before = state.proximity
        align, least = on_curved_cones(program, at, step, shortfall, centred, before)
        align = materialised(align & (state.phase == Phase.SOLVE))
    least = jnp.where(on_gap, centring.threshold / tuning.APPROACH, least)
    target = Target(jnp.array(False), jnp.minimum(least, mu / 2), at.tolerance)
    target = choose(align, target._replace(centring=True, mu=mu), target)
    if program.cones.stacks and program.cones.exact_step:
        is_blocked = materialised(
            is_held_by_rounding(at) & (state.phase == Phase.SOLVE)
        )
        floor = least_share(at) * at.mu
        target = choose(is_blocked, centring_on_gap(floor), target)
    if task.gap is None:
        return target
    central = centring_on_gap(next_mu(task, mu, step.length))
    return choose(materialised(verdict.centring & on_gap), central, target)


def _restarted(task: Task, fixed: _Fixed, state: _State, phase: Count) -> _State:
    """The cold start of a phase, with all that the run has found."""
    program = task.program
    again = fixed.afresh
    shift = program_of(phase, program).constants - program.constants
    feasible = state.monitor.feasible & (state.phase != Phase.RAY)
    return replace(
        again,
        phase=phase,
        iterate=again.iterate._replace(residual=again.iterate.residual + shift),
        progress=state.progress,
        monitor=replace(again.monitor, feasible=feasible),
        best=state.best,
        proof=state.proof,
        restarts=state.restarts + 1,
    )
