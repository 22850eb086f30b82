"""When to try for the point with the exact gap, when it is reached, and when to give up.

Centring takes Newton steps to the central point at `μ = ε/ν`, with the residuals removed
in full. If such a step is blocked, the run follows the embedding's path further down,
which finds any certificate, and tries again from there.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...presolve import Residual, Task, final_mu
from ...shapes import Flag, Scalar
from ..termination import Accuracy, is_centred
from .step import Step


def next_mu(task: Task, mu: Scalar, length: Scalar | float = 1.0) -> Scalar:
    """The target of a centring step, after a step of this length.

    If `μ` is below its final value, it is raised in stages, since Newton's method converges
    only from near the central path.
    """
    return jnp.minimum(final_mu(task), mu * (1 + tuning.CLIMB * length**2))


class Verdict(NamedTuple):
    is_reached: Flag
    is_lost: Flag
    """The iterates do not settle, as where there is no interior."""
    centres_next: Flag

    @staticmethod
    def none() -> "Verdict":
        no = jnp.array(False)
        return Verdict(no, no, no)


class GapSearch(eqx.Module):
    threshold: Scalar
    """Centring starts once `μ` is below this."""
    steps: Scalar
    """The centring steps so far."""
    close_steps: Scalar
    """The full steps among them that stayed well inside Dikin's ellipsoid."""

    @staticmethod
    def fresh(task: Task) -> "GapSearch":
        threshold = tuning.CENTRING_START * final_mu(task)
        zero = jnp.zeros_like(threshold)
        return GapSearch(threshold, zero, zero)

    @property
    def least_mu(self) -> Scalar:
        """The least that a step down the path aims at."""
        return self.threshold / tuning.CENTRING_START

    def after(
        self,
        task: Task,
        was_centring: Flag,
        aimed_mu: Scalar,
        step: Step,
        r: Residual,
        accuracy: Accuracy,
    ) -> tuple["GapSearch", Verdict]:
        """Judge a step, whose point has this residual and accuracy."""
        is_full = was_centring & (aimed_mu == final_mu(task)) & (step.length == 1)
        is_close = is_full & (step.decrement < tuning.CLOSE_DECREMENT)
        is_repeated = self.close_steps > 0
        is_reached = is_close & is_centred(
            task.program, step.point, r, accuracy, step.decrement, is_repeated
        )
        steps = self.steps + was_centring
        close_steps = self.close_steps + is_close
        is_lost = (steps > tuning.MAX_CENTRING_STEPS) | (
            close_steps > tuning.MAX_CLOSE_STEPS
        )

        mu = accuracy.mu
        # A short step up the path shows only that its target was too far.
        is_blocked = (
            was_centring & (step.length < tuning.BLOCKED_LENGTH) & (aimed_mu < 2 * mu)
        )
        retreat = jnp.minimum(mu, self.threshold) / tuning.CENTRING_RETREAT
        threshold = jnp.where(is_blocked, retreat, self.threshold)
        is_ready = (mu <= threshold) & (step.length > tuning.BLOCKED_LENGTH)
        verdict = Verdict(
            is_reached=is_reached,
            is_lost=is_lost & ~is_reached,
            centres_next=~is_blocked & (was_centring | is_ready),
        )
        return GapSearch(threshold, steps, close_steps), verdict
