"""When to try for the point with the exact gap, when it is reached, and when to give up.

Centring takes Newton steps to the central point at `μ = ε/ν`, with the residuals removed
in full. If such a step is blocked, the run follows the embedding's path further down,
which finds any certificate, and tries again from there.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ... import tuning
from ...presolve.program import Residual
from ...trees import Flag, Scalar
from ..base import Task, final_mu
from ..termination import Accuracy, is_centred
from .step import Step


def next_mu(task: Task, mu: Scalar, length: Scalar | float = 1.0) -> Scalar:
    """The target of a centring step, after a step of this length.

    If `μ` is below its final value, it is raised in stages, since Newton's method converges
    only from near the central path.
    """
    return jnp.minimum(final_mu(task), mu * (1 + tuning.CLIMB * length**2))


class Verdict(NamedTuple):
    reached: Flag
    lost: Flag
    """The iterates do not settle, as where there is no interior."""
    centring: Flag
    """Whether the next step is a centring step."""

    @staticmethod
    def none() -> "Verdict":
        no = jnp.array(False)
        return Verdict(no, no, no)


class Centring(eqx.Module):
    threshold: Scalar
    """Centring starts once `μ` is below this."""
    steps: Scalar
    close_steps: Scalar
    """The full steps among them that stayed well inside Dikin's ellipsoid. Newton's method
    needs three, and any more go to undoing the regularisation."""

    @staticmethod
    def fresh(task: Task) -> "Centring":
        threshold = tuning.APPROACH * final_mu(task)
        return Centring(threshold, 0 * threshold, 0 * threshold)

    def after(
        self,
        task: Task,
        centred: Array,
        aimed: Scalar,
        step: Step,
        r: Residual,
        at: Accuracy,
    ) -> tuple["Centring", Verdict]:
        """Judge a step that `aimed` for a `μ`, and has this residual and accuracy."""
        program = task.program
        again = self.close_steps > 0
        close = centred & (aimed == final_mu(task)) & (step.length == 1)
        close &= step.decrement < tuning.CLOSE
        reached = close & is_centred(program, step.point, r, at, step.decrement, again)
        steps = self.steps + centred
        close_steps = self.close_steps + close
        lost = (steps > tuning.CENTRING_STEPS) | (close_steps > tuning.PATIENCE)

        mu = at.mu
        # A short step up the path shows only that its target was too far.
        blocked = centred & (step.length < tuning.SHORT) & (aimed < 2 * mu)
        threshold = jnp.minimum(mu, self.threshold) / tuning.APPROACH
        threshold = jnp.where(blocked, threshold, self.threshold)
        ready = (mu <= threshold) & (step.length > tuning.SHORT)
        verdict = Verdict(reached, lost & ~reached, ~blocked & (centred | ready))
        return Centring(threshold, steps, close_steps), verdict
