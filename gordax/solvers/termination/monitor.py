"""The one machine that ends every run.

After each step a solver hands `after_step` an `Observation`, and gets a `Report`. If that
`needs_review`, then `reviewed` checks any certificate, and says how the run goes on.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...loops import materialised
from ...presolve import Code, DataNorms, Outcome, Point, Program
from ...shapes import Count, Flag, Scalar
from ...trees import choose
from .backward import Accuracy
from .best import Best
from .certificates import (
    Certificates,
    loose_tolerance,
    sharp_tolerance,
    suspect_tolerance,
)
from .phases import (
    Events,
    Phase,
    Transition,
    has_stated_program,
    program_of,
    transition,
)
from .proofs import Proofs, proofs
from .watchdog import Watchdog


class Observation(NamedTuple):
    """What a solver knows of the point that its step has reached."""

    point: Point
    accuracy: Accuracy
    shortfall: Scalar
    """The worst of all its errors, the forward error among them, over their tolerances."""
    forward: Scalar
    """The forward error by which it is judged if the run stalls."""
    moved: Flag
    """Whether the step's factorisation succeeded."""
    is_eligible: Flag | bool = True
    """Whether it is a solution if its errors are small enough."""
    has_exact_gap: Flag | bool = False
    """Whether it is the strictly feasible point with the gap that was asked for."""
    is_centring: Flag | bool = False
    """Whether the step held `μ`, and so did not try to lower the objective."""
    is_travelling: Flag | bool = False
    """Whether a small cost may be carrying it to a far solution, so that its errors rise."""
    is_patient: Flag | bool = False
    """Whether the step need not have made progress."""
    is_lost: Flag | bool = False
    """Whether the solver has given up."""


class Report(NamedTuple):
    """How a run stands after a step."""

    solved: Flag
    """The phase has reached its goal."""
    stalled: Flag
    is_near: Flag
    """Whether some point came near to a solution."""
    is_approaching: Flag
    """Whether this one is nearer than any before it."""
    certificates: Certificates

    @staticmethod
    def empty(program: Program) -> "Report":
        no = jnp.array(False)
        infinity = jnp.full((), jnp.inf, program.dtype)
        return Report(no, no, no, no, Certificates(infinity, infinity, no))

    def needs_review(self, program: Program) -> Flag:
        rough = self.certificates
        is_suspect = jnp.minimum(rough.farkas, rough.ray) < suspect_tolerance(program)
        is_suspect |= rough.is_rounded & (rough.ray < tuning.ROUGH_RAY_DEFECT)
        return self.solved | self.stalled | is_suspect


class _Errors(NamedTuple):
    """While any of these falls, a run is making progress."""

    backward: Scalar
    shortfall: Scalar
    gap: Scalar
    """An error that is relative to terms which fall with `μ` shows no progress, until `μ`
    has come down to the scale of the smallest data."""
    ray: Scalar
    farkas: Scalar


class _Findings(NamedTuple):
    """What a run has shown, once its point has been tried as a certificate."""

    stalled: Flag
    infeasible: Flag
    ray: Flag


class Monitor(eqx.Module):
    """What a run has shown so far."""

    phase: Count
    best: Best
    watchdog: Watchdog
    certificate: Point
    """The best Farkas certificate, or the ray."""
    farkas_defect: Scalar
    """The least so far. It is kept because rounding may make later ones worse."""
    was_feasible: Flag
    """Whether some iterate was. If so, no Farkas certificate is accepted."""
    loose_steps: Count
    """How many points were loose certificates, and no nearer to a solution than those before.
    A few steps make one sharp, unless the regularisation holds it back."""

    @staticmethod
    def fresh(program: Program, point: Point, phase: Count | Phase) -> "Monitor":
        return Monitor(
            phase=jnp.asarray(phase, jnp.int32),
            best=Best.none(point),
            watchdog=Watchdog.fresh(len(_Errors._fields), program.dtype),
            certificate=point,
            farkas_defect=jnp.full((), jnp.inf, program.dtype),
            was_feasible=jnp.array(False),
            loose_steps=jnp.zeros((), jnp.int32),
        )

    def restarted(self, program: Program, phase: Count) -> "Monitor":
        """For a cold start of this phase, with all that the run has found."""
        fresh = Monitor.fresh(program, self.certificate, phase)
        # The phase RAY has other constraints.
        was_feasible = self.was_feasible & (self.phase != Phase.RAY)
        return replace(fresh, best=self.best, was_feasible=was_feasible)

    def after_step(
        self, program: Program, seen: Observation
    ) -> tuple["Monitor", Report]:
        """Record a new point. This is cheap enough for every step."""
        accuracy = seen.accuracy
        # The phase FEASIBILITY asks for nothing else.
        shortfall = jnp.where(
            self.phase == Phase.FEASIBILITY, accuracy.infeasibility, seen.shortfall
        )
        best, has_refuted = self._best_after(seen)
        was_feasible = self.was_feasible | (accuracy.infeasibility <= 1)
        errors = _Errors(
            backward=jnp.maximum(accuracy.error, 1),
            shortfall=jnp.maximum(shortfall, 1),
            gap=jnp.maximum(accuracy.gap, program.eps**2),
            ray=accuracy.certificates.ray,
            farkas=jnp.where(was_feasible, jnp.inf, accuracy.certificates.farkas),
        )
        least_error = jnp.where(has_stated_program(self.phase), best.backward, jnp.inf)
        ratio = jnp.where(
            least_error <= 1, tuning.BRISK_PROGRESS_RATIO, tuning.PROGRESS_RATIO
        )
        is_patient = (
            seen.is_patient | has_refuted | (seen.is_travelling & ~accuracy.is_settled)
        )
        watchdog = self.watchdog.after(errors, seen.moved, ratio)
        watchdog = choose(is_patient, watchdog.without_records(), watchdog)
        monitor = replace(self, best=best, watchdog=watchdog, was_feasible=was_feasible)

        is_near = least_error < tuning.NEAR_SOLUTION
        records = _Errors(*self.watchdog.records)
        has_no_more = (self.phase == Phase.SOLVE) & best.is_acceptable()
        has_no_more &= _is_in_noise(program, accuracy, best, errors, records)
        is_idle = (watchdog.has_stalled(is_near) | has_no_more) & ~is_patient
        is_idle |= _has_only_masked_gap(program, accuracy)
        is_nearer = errors.backward < ratio * records.backward
        report = Report(
            solved=monitor._has_reached_goal(program, seen),
            stalled=(is_idle & jnp.logical_not(seen.is_travelling)) | seen.is_lost,
            is_near=is_near,
            is_approaching=is_nearer | is_patient,
            certificates=accuracy.certificates,
        )
        return monitor, report

    def reviewed(
        self,
        program: Program,
        norms: DataNorms,
        point: Point,
        report: Report,
        is_warm: Flag | bool,
    ) -> tuple["Monitor", Transition]:
        """Try the last point as a certificate, and decide what follows.

        `is_warm` says that the run began at a guess, so that a cold one may yet do better.
        """
        rough = report.certificates
        program = program_of(self.phase, program)
        monitor, findings = self._with_proofs(
            program, proofs(program, norms, point, rough), report
        )
        if program.dtype != jnp.float64:
            # In float32 a point far along a ray can look settled, until the ray is refuted.
            is_open = (self.phase == Phase.RAY) & findings.stalled & ~report.solved
            monitor = replace(monitor, best=monitor.best.ruled_out(is_open))

        acceptable = monitor.best.is_acceptable()
        has_failed = findings.stalled & ~acceptable
        is_rough_ray = rough.ray < tuning.ROUGH_RAY_DEFECT
        would_end = is_rough_ray | report.solved | findings.stalled
        events = Events(
            solved=report.solved,
            infeasible=findings.infeasible,
            ray=findings.ray,
            rough_ray=(is_rough_ray & has_failed) | (rough.is_rounded & would_end),
            stalled=findings.stalled,
            cold_may_help=is_warm & (has_failed | (self.phase == Phase.GAP)),
            acceptable=acceptable,
        )
        return monitor, transition(self.phase, events)

    def outcome(self, status: Count) -> Outcome:
        is_proved = (status == Code.INFEASIBLE) | (status == Code.UNBOUNDED)
        return Outcome(choose(is_proved, self.certificate, self.best.point), status)

    def _best_after(self, seen: Observation) -> tuple[Best, Flag]:
        """The best point, and whether the new one has refuted that before it."""
        accuracy = seen.accuracy
        competes = has_stated_program(self.phase)
        has_refuted = competes & jnp.logical_not(seen.is_centring)
        has_refuted &= self.best.is_refuted_by(accuracy, seen.is_travelling)
        new = Best.of(
            seen.point, accuracy, seen.shortfall, seen.forward, seen.is_eligible
        )
        new = new._replace(merit=jnp.where(seen.has_exact_gap, -1, new.merit))
        is_better = competes & (new.merit <= self.best.merit)
        best = choose(
            materialised(is_better | seen.has_exact_gap | has_refuted), new, self.best
        )
        # If even a run with no sides goes as far as rounding lets it, there is no solution.
        is_ray = (self.phase == Phase.RAY) & accuracy.certificates.is_rounded
        return best.ruled_out(is_ray), has_refuted

    def _has_reached_goal(self, program: Program, seen: Observation) -> Flag:
        is_solution = seen.is_eligible & (seen.shortfall <= 1)
        is_feasible = self.was_feasible & (
            self.farkas_defect >= loose_tolerance(program)
        )
        # With no sides, a solution shows that there is no ray.
        has_no_ray = seen.accuracy.error <= 1
        return (
            seen.has_exact_gap
            | ((self.phase == Phase.SOLVE) & is_solution)
            | ((self.phase == Phase.FEASIBILITY) & is_feasible)
            | ((self.phase == Phase.RAY) & has_no_ray)
        )

    def _with_proofs(
        self, program: Program, proofs: Proofs, report: Report
    ) -> tuple["Monitor", _Findings]:
        loose = loose_tolerance(program)
        farkas = jnp.where(self.was_feasible, jnp.inf, proofs.farkas.defect)
        ray = proofs.ray.defect
        least_farkas = jnp.minimum(self.farkas_defect, farkas)
        is_loose = (jnp.minimum(farkas, ray) < loose) & ~report.is_near
        loose_steps = self.loose_steps + (is_loose & ~report.is_approaching)
        stalled = report.stalled | (loose_steps > tuning.SHARPENING_STEPS)
        tolerance = jnp.where(
            stalled & ~report.is_near, loose, sharp_tolerance(program)
        )
        findings = _Findings(
            stalled=stalled,
            infeasible=(least_farkas < tolerance) & ~self.was_feasible,
            ray=(ray < tolerance) | ((self.phase == Phase.RAY) & (ray < loose)),
        )

        is_best_farkas = farkas < jnp.minimum(self.farkas_defect, loose)
        certificate = choose(is_best_farkas, proofs.farkas.point, self.certificate)
        certificate = choose(
            findings.ray & ~findings.infeasible, proofs.ray.point, certificate
        )
        monitor = replace(
            self,
            certificate=certificate,
            farkas_defect=least_farkas,
            loose_steps=loose_steps,
        )
        return monitor, findings


def _is_in_noise(
    program: Program, accuracy: Accuracy, best: Best, errors: _Errors, records: _Errors
) -> Flag | bool:
    """Whether only the forward error fails, and rounding keeps a smaller `μ` from helping.

    A quadratic cost, or a cone with no exact step, may gain for some steps more.
    """
    has_fallen = errors.shortfall < tuning.BRISK_PROGRESS_RATIO * records.shortfall
    is_stuck = (accuracy.strict <= 1) & ~has_fallen
    if program.cones.stacks:
        is_hidden = accuracy.gap_noise > tuning.EXHAUSTED_GAP_NOISE
        return program.cones.exact_step & is_hidden & is_stuck
    if program.P is not None:
        return False
    # Along an optimal face that is more than a vertex, the step is rounding error.
    has_slowed = errors.gap > tuning.SUPERLINEAR_RATIO * records.gap
    is_near = best.forward * accuracy.tolerance < tuning.FACE_NOISE
    return is_stuck & accuracy.is_complementary & has_slowed & is_near


def _has_only_masked_gap(program: Program, accuracy: Accuracy) -> Flag:
    """Whether the gap is as small as that of the rows which are switched off."""
    masked_gap = 2 * program.h.size * program.masked_dual
    return (accuracy.gap < masked_gap) & (program.degree > 0)
