"""What a run has shown so far: its best point, a certificate, or a stall."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Program
from ...trees import Count, Flag, Scalar, choose
from .backward import Accuracy
from .certificates import loose_tolerance, sharp_tolerance
from .proofs import Proofs


class Watchdog(eqx.Module):
    record: tuple[Scalar, ...]
    """The least value so far of each error that could end the run."""
    idle: Count
    """Steps since any of them last fell."""
    reg_factor: Scalar
    """The factor by which the next factorisation multiplies its regularisation."""

    @staticmethod
    def fresh(errors: int, dtype: Any) -> "Watchdog":
        record = (jnp.full((), jnp.inf, dtype),) * errors
        return Watchdog(record, jnp.zeros((), jnp.int32), jnp.ones((), dtype))

    def after(
        self, errors: Iterable[Scalar], moved: Flag, gain: Scalar | float = tuning.GAIN
    ) -> "Watchdog":
        """An error has fallen if it is below the share `gain` of its record."""
        pairs = list(zip(errors, self.record, strict=True))
        gains = [error < gain * record for error, record in pairs]
        record = tuple(
            jnp.where(fell, *v) for fell, v in zip(gains, pairs, strict=True)
        )
        idle = jnp.where(functools.reduce(operator.or_, gains), 0, self.idle + 1)
        less = jnp.maximum(self.reg_factor / 2, 1)
        more = tuning.RETRY * self.reg_factor
        return Watchdog(record, idle, jnp.where(moved, less, more))

    def anew(self) -> "Watchdog":
        """With no record, and the same regularisation."""
        fresh = Watchdog.fresh(len(self.record), self.reg_factor.dtype)
        return Watchdog(fresh.record, fresh.idle, self.reg_factor)

    @property
    def is_hopeless(self) -> Flag:
        """Whether the regularisation has swamped the matrix."""
        return self.reg_factor * jnp.finfo(self.reg_factor.dtype).eps > 1

    def stalled(self, nearly_there: Flag) -> Flag:
        patience = jnp.where(nearly_there, tuning.PATIENCE, tuning.PATIENCE**2)
        return (self.idle >= patience) | self.is_hopeless


def is_spent(program: Program, at: Accuracy) -> Flag:
    """Whether the gap has fallen so far below its own rounding that no step can gain."""
    return at.gap < jnp.maximum(at.rounding / tuning.ROUNDING, program.eps**2)


class Standing(NamedTuple):
    """How a run is doing after a step."""

    stalled: Flag
    near: Flag
    """Whether some point came near to a solution."""
    approaching: Flag
    """Whether this one is nearer than any before it."""


class Findings(NamedTuple):
    """What a run has shown, once its point has been tried as a certificate."""

    stalled: Flag
    infeasible: Flag
    is_best_proof: Flag
    """Whether this point gives the best Farkas certificate so far."""
    ray: Flag


class _Errors(NamedTuple):
    """While any of these falls, a run is making progress."""

    backward: Scalar
    shortfall: Scalar
    gap: Scalar
    """An error that is relative to terms which fall with `μ` shows no progress, until `μ`
    has come down to the scale of the smallest data."""
    ray: Scalar
    farkas: Scalar


class Monitor(eqx.Module):
    watchdog: Watchdog
    farkas: Scalar
    """The least defect of a Farkas certificate so far. It is kept because rounding may make
    later ones worse."""
    feasible: Flag
    """Whether some iterate was feasible. If so, no Farkas certificate is accepted."""
    loose_steps: Count
    """How many points were loose certificates, and no nearer to a solution than those before.
    A few steps make one sharp, unless the regularisation holds it back."""

    @staticmethod
    def fresh(program: Program) -> "Monitor":
        never = jnp.full((), jnp.inf, program.dtype)
        watchdog = Watchdog.fresh(len(_Errors._fields), program.dtype)
        return Monitor(watchdog, never, jnp.array(False), jnp.zeros((), jnp.int32))

    def is_feasible(self, program: Program) -> Flag:
        """Whether some point was feasible, and no certificate says otherwise."""
        return self.feasible & (self.farkas >= loose_tolerance(program))

    def after(
        self,
        program: Program,
        at: Accuracy,
        shortfall: Scalar,
        best: Scalar,
        moved: Flag,
        patient: Flag | bool,
        lost: Flag | bool = False,
    ) -> tuple["Monitor", Standing]:
        """Update the record with a new point, whose error is `shortfall` times the
        tolerance.

        `best` is the least backward error so far. `patient` says that the step need not
        have made progress, and `lost` that the method has given up.
        """
        feasible = self.feasible | (at.infeasibility <= 1)
        near = best < tuning.NEAR
        errors = _Errors(
            backward=jnp.maximum(at.error, 1),
            shortfall=jnp.maximum(shortfall, 1),
            gap=jnp.maximum(at.gap, program.eps**2),
            ray=at.certificates.ray,
            farkas=jnp.where(feasible, jnp.inf, at.certificates.farkas),
        )
        # With an acceptable point in hand, only brisk progress is worth more steps.
        gain = jnp.where(best <= 1, 1 / 2, tuning.GAIN)
        approaching = errors.backward < gain * _Errors(*self.watchdog.record).backward
        watchdog = self.watchdog.after(errors, moved, gain)
        watchdog = choose(patient, watchdog.anew(), watchdog)
        stalled = (watchdog.stalled(near) & jnp.logical_not(patient)) | lost
        # So small a gap is that of the rows which are switched off.
        masked_gap = 2 * program.h.size * program.masked_dual
        stalled |= (at.gap < masked_gap) & (program.degree > 0)
        monitor = Monitor(watchdog, self.farkas, feasible, self.loose_steps)
        return monitor, Standing(stalled, near, approaching | patient)

    def examined(
        self, program: Program, proofs: Proofs, standing: Standing
    ) -> tuple["Monitor", Findings]:
        """Update the record with the certificates that the last point gives."""
        sharp = sharp_tolerance(program)
        loose = loose_tolerance(program)
        farkas = jnp.where(self.feasible, jnp.inf, proofs.farkas.defect)
        ray = proofs.ray.defect
        least = jnp.minimum(self.farkas, farkas)
        is_held = (jnp.minimum(farkas, ray) < loose) & ~standing.near
        loose_steps = self.loose_steps + (is_held & ~standing.approaching)
        stalled = standing.stalled | (loose_steps > tuning.PATIENCE)
        tolerance = jnp.where(stalled & ~standing.near, loose, sharp)
        findings = Findings(
            stalled=stalled,
            infeasible=(least < tolerance) & ~self.feasible,
            is_best_proof=farkas < jnp.minimum(self.farkas, loose),
            ray=ray < tolerance,
        )
        return Monitor(self.watchdog, least, self.feasible, loose_steps), findings
