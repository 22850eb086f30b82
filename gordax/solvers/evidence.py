"""What a run on the homogeneous embedding has shown, short of a solution."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..program import Program
from ..referee import Accuracy, Watchdog, certificate_tolerance
from ..trees import choose
from .base import Scalar

Flag = Bool[Array, ""]

_ERRORS = 5
_NEAR, _FAR = 1e2, 1e4
"""Multiples of the tolerance: a solution is in sight, or there is no sign of one."""
_LEAST_KAPPA = 1e-3
"""A solution that is merely huge has a huge margin too, but a `κ` below this share."""


class Findings(NamedTuple):
    stalled: Flag
    infeasible: Flag
    proof: Flag
    """This point is the best Farkas certificate so far."""
    ray: Flag


class Evidence(eqx.Module):
    watchdog: Watchdog
    farkas: Scalar
    """The least defect of a certificate. Rounding may spoil it before it is sharp."""
    feasible: Flag
    """Whether some point was feasible, which no certificate can then outweigh."""

    @staticmethod
    def fresh(dtype: Any) -> "Evidence":
        never = jnp.full((), jnp.inf, dtype)
        return Evidence(Watchdog.fresh(_ERRORS, dtype), never, jnp.array(False))

    def after(
        self,
        program: Program,
        at: Accuracy,
        kappa: Scalar,
        best: Scalar,
        moved: Flag,
        centred: Flag,
        seeking: Flag,
    ) -> tuple["Evidence", Findings]:
        """Weigh a new point, in a run whose `best` has this rank.

        `seeking` says that the run only looks for a feasible point.
        """
        found, feasible = at.certificates, self.feasible | (at.infeasibility <= 1)
        credible = (kappa > _LEAST_KAPPA * found.farkas_margin) & ~feasible
        farkas = jnp.where(credible, found.farkas, jnp.inf)
        ray = jnp.where(kappa > _LEAST_KAPPA * found.ray_margin, found.ray, jnp.inf)
        # An error that is relative to terms which fall with μ shows no progress, though
        # the gap does, until μ has come down to the scale of the smallest data.
        gap = jnp.where(at.undecided > 1, at.gap, jnp.inf)
        error = jnp.where(seeking, at.infeasibility, at.error)
        errors = [jnp.maximum(v, 1) for v in (error, at.unbalanced)] + [gap, farkas, ray]
        watchdog = self.watchdog.after(jnp.stack(errors), moved)
        anew = Watchdog.fresh(_ERRORS, program.dtype)
        anew = eqx.tree_at(lambda w: w.caution, anew, watchdog.caution)
        watchdog = choose(centred, anew, watchdog)
        stalled, far = watchdog.stalled(best < _NEAR) & ~centred, best > _FAR

        tolerance = certificate_tolerance(program.eps, stalled)
        loose = certificate_tolerance(program.eps, True)
        least = jnp.minimum(self.farkas, farkas)
        fair = (least < loose) & far & ~seeking & ~feasible
        # A run that jams far from any solution, at an x beside which the residuals are
        # nothing, has the ray of a problem that differs from this one by about as little.
        faint = found.ray * found.ray_margin < loose / _NEAR * found.size
        faint &= found.ray < _NEAR * loose
        sharp = farkas < tolerance
        return Evidence(watchdog, least, feasible), Findings(
            stalled=stalled,
            infeasible=sharp | (fair & stalled),
            proof=sharp | ((farkas < self.farkas) & ~seeking),
            ray=(ray < tolerance) | (stalled & far & ~fair & faint),
        )
