"""The best point of a run, which it returns."""

from typing import NamedTuple

import jax.numpy as jnp

from ... import tuning
from ...presolve import Point
from ...shapes import Flag, Scalar
from .backward import Accuracy


class Best(NamedTuple):
    """Its errors are multiples of their tolerances."""

    point: Point
    backward: Scalar
    forward: Scalar
    merit: Scalar
    """Lower is better. It is the backward error, but at least 1, until the point could be
    returned as a solution. Then it is `−1/shortfall`."""
    gap_rounding: Scalar
    """How much rounding could move its gap."""
    least_objective: Scalar
    """A feasible point below this shows that a small cost was yet to move it far."""
    is_settled: Flag

    @staticmethod
    def none(point: Point) -> "Best":
        infinity = jnp.full((), jnp.inf, point.vector.dtype)
        return Best(
            point=point,
            backward=infinity,
            forward=infinity,
            merit=infinity,
            gap_rounding=jnp.zeros_like(infinity),
            least_objective=-infinity,
            is_settled=jnp.array(True),
        )

    @staticmethod
    def of(
        point: Point,
        accuracy: Accuracy,
        shortfall: Scalar,
        forward: Scalar,
        is_eligible: Flag | bool,
    ) -> "Best":
        is_met = accuracy.error <= 1
        least_objective = (
            accuracy.objective - tuning.REFUTING_DESCENT * accuracy.allowed_gap
        )
        return Best(
            point=point,
            backward=accuracy.error,
            forward=forward,
            merit=jnp.where(
                is_met & is_eligible, -1 / shortfall, jnp.maximum(accuracy.error, 1)
            ),
            gap_rounding=accuracy.rounding,
            least_objective=jnp.where(is_met, least_objective, -jnp.inf),
            is_settled=accuracy.is_settled,
        )

    def is_refuted_by(self, accuracy: Accuracy, is_travelling: Flag | bool) -> Flag:
        """Whether a feasible point is better than this one allows. A settled point yields
        only to one that `is_travelling`, since rounding alone can lower the objective."""
        is_better = (accuracy.infeasibility <= 1) & (
            accuracy.objective < self.least_objective
        )
        return is_better & (is_travelling | ~self.is_settled)

    def ruled_out(self, where: Flag) -> "Best":
        """It stays the point to return, but is no longer taken for a solution."""
        return self._replace(backward=jnp.where(where, jnp.inf, self.backward))

    def is_acceptable(self) -> Flag:
        """Whether it is `optimal` if no step can improve it.

        In float64, a small backward error is enough: any error left in `x` is due to the
        problem's conditioning. In float32 it may be due to the arithmetic, so the forward
        error must be small too.
        """
        is_double = self.merit.dtype == jnp.float64
        limit = jnp.inf if is_double else tuning.STALLED_FORWARD_LIMIT
        return (self.backward <= 1) & (self.merit <= 0) & (self.forward <= limit)
