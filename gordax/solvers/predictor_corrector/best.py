"""The best point of a run, which it returns."""

from typing import NamedTuple

import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Point
from ...trees import Flag, Scalar, choose, once
from ..termination import Accuracy
from .step import Step


class Best(NamedTuple):
    """Its errors are multiples of their tolerances."""

    point: Point
    backward: Scalar
    forward: Scalar
    rank: Scalar
    """Lower is better. It is negative if the backward error is met."""
    rounding: Scalar
    """How much rounding could move its gap."""

    def after(
        self, step: Step, at: Accuracy, shortfall: Scalar, competes: Flag, wins: Flag
    ) -> "Best":
        rank = jnp.where(at.error <= 1, -1 / shortfall, at.error)
        new = Best(step.point, at.error, step.forward.normwise, rank, at.rounding)
        return choose(once((competes & (rank < self.rank)) | wins), new, self)

    def is_acceptable(self) -> Flag:
        """Whether it is `optimal` if no step can improve it.

        In float64, a small backward error is enough: any error left in `x` is due to the
        problem's conditioning. In float32 it may be due to the arithmetic, so the forward
        error must be small too.
        """
        most = jnp.inf if self.rank.dtype == jnp.float64 else tuning.FORWARD
        return (self.backward <= 1) & (self.forward <= most)
