"""When to try for the point with the exact gap, when it is reached, and when to give up.

Landing takes Newton steps to the central point at `μ = ε/ν` with the residuals removed
in full. If such a step is blocked, the run travels further down the embedding, which
finds any certificate, and tries again from there.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .base import Scalar, Task
from .criteria import Accuracy
from .mehrotra import Move

APPROACH = 10
"""Landing starts at this multiple of the final `μ`."""

_MAX_RISE = 30


def final_mu(task: Task) -> Scalar:
    """`ε/ν`, or zero when no gap is asked for."""
    if task.gap is None:
        return jnp.zeros((), task.program.dtype)
    return task.gap / jnp.maximum(task.program.degree, 1)


def next_mu(task: Task, mu: Scalar) -> Scalar:
    """The target of a landing step. Newton's method climbs the path only in stages."""
    return jnp.minimum(final_mu(task), _MAX_RISE * mu)


class Verdict(NamedTuple):
    landed: Bool[Array, ""]
    lost: Bool[Array, ""]
    """The iterates diverge, as they do where there is no interior."""
    landing: Bool[Array, ""]
    """Whether the next step is a landing step."""


class Landing(eqx.Module):
    threshold: Scalar
    """Landing starts once `μ` is below this."""
    close: Bool[Array, ""]
    """Whether the last step was a full one, well inside Dikin's ellipsoid."""

    @staticmethod
    def fresh(task: Task) -> "Landing":
        return Landing(APPROACH * final_mu(task), jnp.array(False))

    def after(
        self,
        task: Task,
        landing: Array,
        aimed: Scalar,
        move: Move,
        mu: Scalar,
        at: Accuracy,
    ) -> tuple["Landing", Verdict]:
        """Judge a move to a point with this `mu` and accuracy, that `aimed` for a `μ`."""
        assert task.gap is not None
        eps, noise = task.program.eps, at.rounding / task.gap
        close = landing & (aimed == final_mu(task)) & (move.length == 1)
        close &= move.decrement < 0.3
        # A corrected Newton step cubes the decrement, unless rounding hides it.
        centred = move.decrement < jnp.maximum(eps ** (1 / 6), 100 * noise)
        residual = jnp.maximum(at.primal, at.dual) * jnp.maximum(task.rtol, task.atol)
        clean = residual < jnp.where(self.close, eps**0.5 / 10 + 100 * eps, 100 * eps)
        landed = close & centred & clean

        blocked = landing & (move.length < 0.1)
        threshold = jnp.minimum(mu, self.threshold) / APPROACH
        threshold = jnp.where(blocked, threshold, self.threshold)
        ready = (mu <= threshold) & (move.length > 0.3)
        verdict = Verdict(
            landed, landing & ~landed & (noise > 1), ~blocked & (landing | ready)
        )
        return Landing(threshold, close), verdict
