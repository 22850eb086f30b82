"""What a run on the homogeneous embedding has shown, short of a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..program import Program
from .base import Scalar
from .criteria import Accuracy, certificate_tolerance
from .watchdog import Watchdog

Flag = Bool[Array, ""]


class Evidence(NamedTuple):
    watchdog: Watchdog
    stalled: Flag
    sharp: Flag
    """This point is a Farkas certificate beyond doubt."""
    fair: Flag
    """Some point so far is one that will do if the run stalls."""
    fairest: Flag
    """This point is the best certificate so far."""
    ray: Flag


def evidence(
    program: Program,
    watchdog: Watchdog,
    at: Accuracy,
    *,
    kappa: Scalar,
    error: Scalar,
    best_error: Scalar,
    moved: Flag,
    centred: Flag,
    seeking: Flag,
) -> Evidence:
    """Weigh a new point. `seeking` says that the run only looks for a feasible one."""
    # A solution that is merely huge has a huge margin too, but a small κ.
    farkas = jnp.where(kappa > 1e-3 * at.farkas_margin, at.farkas, jnp.inf)
    ray = jnp.where(kappa > 1e-3 * at.ray_margin, at.ray, jnp.inf)
    watchdog = watchdog.after(jnp.stack([error, farkas, ray]), moved)
    stalled, far = watchdog.stalled(best_error < 100) & ~centred, best_error > 1e4
    tolerance = certificate_tolerance(program, stalled)
    # Rounding may spoil a fair certificate before it is a sharp one, so the best is kept.
    loose = certificate_tolerance(program, jnp.array(True))
    fair = (watchdog.record[1] < loose) & far & ~seeking
    # A run that jams far from any solution, at an x beside which the residuals are
    # nothing, has the ray of a problem that differs from this one by about as little.
    faint = (at.ray < 100 * loose) & (at.ray * at.ray_margin < loose / 100 * at.size)
    return Evidence(
        watchdog,
        stalled,
        sharp=farkas < tolerance,
        fair=fair,
        fairest=watchdog.record[1] == farkas,
        ray=(ray < tolerance) | (stalled & far & ~fair & faint),
    )
