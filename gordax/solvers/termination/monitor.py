"""What a run has shown so far: its best point, a certificate, or a stall."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Program
from ...trees import Count, Flag, Scalar, choose
from .backward import Accuracy
from .certificates import loose_tolerance
from .stalls import Watchdog


class Findings(NamedTuple):
    stalled: Flag
    infeasible: Flag
    is_best_proof: Flag
    """Whether this point is the best Farkas certificate so far."""
    feasible: Flag
    """Whether some point was feasible, and no certificate says otherwise."""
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
    """How many points in a row were loose certificates. A few steps make one sharp, unless
    the regularisation holds it back."""

    @staticmethod
    def fresh(program: Program) -> "Monitor":
        never = jnp.full((), jnp.inf, program.dtype)
        watchdog = Watchdog.fresh(len(_Errors._fields), program.dtype)
        return Monitor(watchdog, never, jnp.array(False), watchdog.idle)

    def after(
        self,
        program: Program,
        at: Accuracy,
        shortfall: Scalar,
        best: Scalar,
        moved: Flag,
        patient: Flag | bool,
        lost: Flag | bool = False,
    ) -> tuple["Monitor", Findings]:
        """Update the record with a new point, whose error is `shortfall` times the
        tolerance.

        `best` is the least backward error so far. `patient` says that the step need not
        have made progress, and `lost` that the method has given up.
        """
        found, feasible = at.certificates, self.feasible | (at.infeasibility <= 1)
        farkas, ray = jnp.where(feasible, jnp.inf, found.farkas), found.ray
        sharp, loose = program.eps**tuning.SHARP, loose_tolerance(program)
        least, near = jnp.minimum(self.farkas, farkas), best < tuning.NEAR
        enough = (least < loose) & ~near & ~feasible

        backward, gap = jnp.maximum(at.error, 1), jnp.maximum(at.gap, program.eps**2)
        errors = _Errors(backward, jnp.maximum(shortfall, 1), gap, ray, farkas)
        # With an acceptable point in hand, only brisk progress is worth more steps.
        gain = jnp.where(best <= 1, 1 / 2, tuning.GAIN)
        watchdog = self.watchdog.after(errors, moved, gain)
        watchdog = choose(patient, watchdog.anew(), watchdog)
        stalled = (watchdog.stalled(near | enough) & jnp.logical_not(patient)) | lost
        # So small a gap is that of the rows which are switched off.
        masked_gap = 2 * program.h.size * program.masked_dual
        stalled |= (at.gap < masked_gap) & (program.degree > 0)
        is_loose = (jnp.minimum(farkas, ray) < loose) & ~near
        loose_steps = jnp.where(is_loose, self.loose_steps + 1, 0)
        stalled |= (loose_steps > tuning.PATIENCE) & jnp.logical_not(patient)
        return Monitor(watchdog, least, feasible, loose_steps), Findings(
            stalled=stalled,
            infeasible=(farkas < sharp) | (enough & stalled),
            is_best_proof=(farkas < self.farkas) & (farkas < loose),
            feasible=feasible & (least >= loose),
            ray=ray < jnp.where(stalled & ~near, loose, sharp),
        )
