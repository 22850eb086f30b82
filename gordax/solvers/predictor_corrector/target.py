"""What the next step aims at: further down the path, the exact gap, or alignment."""

import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Program
from ...trees import Flag, Scalar
from ..termination import Accuracy
from .embedding import Target
from .step import Step


def centring_on_gap(mu: Scalar) -> Target:
    """A Newton step to the central point at `mu`, with no residual left."""
    return Target(jnp.array(True), mu, jnp.zeros_like(mu))


def barrier_tolerance(at: Accuracy, centred: Flag | bool) -> Scalar:
    """The error that a barrier's Hessian may have, as the curvature of its cone. What a
    centring step leaves may be rounding."""
    rounding = jnp.where(centred, tuning.MODERATE * jnp.abs(at.blur), 0)
    return tuning.NEAR * at.tolerance + rounding


def least_share(at: Accuracy) -> Scalar:
    """The share of the gap below which its own rounding would hide it."""
    return tuning.ROUNDING * at.blur / 2


def is_held_by_rounding(at: Accuracy) -> Flag:
    """Whether the gap cannot halve again, though the residuals are a little too large.

    Along the path they fall only with the gap, so a centring step must remove them.
    """
    return (least_share(at) > 1 / 2) & (at.error > 1) & (at.error < tuning.NEAR)


def on_curved_cones(
    program: Program,
    at: Accuracy,
    step: Step,
    shortfall: Scalar,
    centred: Flag,
    before: Scalar,
) -> tuple[Flag, Scalar]:
    """Whether to align `s` and `z` next, and the least `μ` that is worth aiming at.

    The error in `x` is `√μ` times the proximity to the path, and `μ` once that is small.
    `shortfall` was measured where `step` began, at the proximity `before`.
    """
    helps = step.proximity < jnp.where(centred, before / 2, jnp.inf)
    # What a centring step cannot halve is rounding.
    was_aligned = (before <= tuning.ALIGNED) | ~helps
    squared = jnp.maximum(at.strict, shortfall**2 * tuning.FORWARD * at.tolerance)
    expected = jnp.where(was_aligned, shortfall, squared)
    needed = step.proximity > tuning.ALIGNED
    needed |= centred & ~was_aligned & (shortfall > 1)
    if not program.cones.exact_step:
        needed |= (step.proximity > barrier_tolerance(at, centred)) & (shortfall <= 1)
    is_time = (at.error <= 1) & (expected < tuning.NEAR)
    # Going far past the goal would cost digits, so near the boundary.
    share = tuning.OVERSHOOT / jnp.minimum(expected, shortfall)
    share = jnp.maximum(share, least_share(at))
    if not program.cones.exact_step:
        # The rounding in a barrier's Hessian grows as 1/μ. Approach it in short steps.
        allowed = tuning.OVERSHOOT * tuning.NEAR * program.default_tolerance
        share = jnp.maximum(share, jnp.minimum(at.blur / allowed, tuning.SHORT))
    return needed & helps & is_time, share * at.mu
