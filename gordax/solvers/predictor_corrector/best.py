"""The best point of a run, which it returns."""

from typing import NamedTuple

import jax.numpy as jnp

from ... import tuning
from ...presolve.program import Point
from ...trees import Flag, Scalar, choose, materialised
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
    least_objective: Scalar
    """A feasible point below this shows that a small cost was yet to move it far."""
    is_settled: Flag

    @staticmethod
    def none(point: Point) -> "Best":
        never = jnp.full((), jnp.inf, point.vector.dtype)
        zero = jnp.zeros_like(never)
        return Best(point, never, never, never, zero, -never, jnp.array(True))

    def is_refuted(self, at: Accuracy, travels: Flag) -> Flag:
        """Whether a feasible point is better than this one allows. A settled point yields
        only to one that `travels`, since rounding alone can lower the objective."""
        is_better = (at.infeasibility <= 1) & (at.objective < self.least_objective)
        return is_better & (travels | ~self.is_settled)

    def after(
        self, step: Step, at: Accuracy, shortfall: Scalar, competes: Flag, wins: Flag
    ) -> "Best":
        lowest = at.objective - tuning.NEAR * at.allowed_gap
        new = Best(
            point=step.point,
            backward=at.error,
            forward=step.forward.normwise,
            rank=jnp.where(at.error <= 1, -1 / shortfall, at.error),
            rounding=at.rounding,
            least_objective=jnp.where(at.error <= 1, lowest, -jnp.inf),
            is_settled=at.is_settled,
        )
        return choose(
            materialised((competes & (new.rank < self.rank)) | wins), new, self
        )

    def is_acceptable(self) -> Flag:
        """Whether it is `optimal` if no step can improve it.

        In float64, a small backward error is enough: any error left in `x` is due to the
        problem's conditioning. In float32 it may be due to the arithmetic, so the forward
        error must be small too.
        """
        most = jnp.inf if self.rank.dtype == jnp.float64 else tuning.FORWARD
        return (self.backward <= 1) & (self.forward <= most)
