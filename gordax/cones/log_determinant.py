"""The hypograph of the perspective of the log-determinant."""

import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .convex import size_field
from .epigraph import Epigraph, EpigraphMetric
from .factored import ArrowMetric
from .metric import Metric, Vector
from .psd import CongruenceMetric
from .triangle import log_det, packed_identity, smat


class LogDeterminant(Epigraph):
    """Rows `(t, u, svec(X))` with `t ≤ u ln det(X/u)`, for `u > 0` and `X ≻ 0`.

    Fix `u = 1` for `t ≤ ln det X`. The barrier is that of Coey, Kapelevich and Vielma.
    """

    order: int = size_field("LogDeterminant's order", 1)
    sign = -1

    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        total = log_det(smat(w[1:]))
        log_u = jnp.log(w[0])
        return w[0] * (self.order * log_u - total), -total - log_u

    def interior_point(self) -> np.ndarray:
        return np.r_[-0.5, 0.6, 1.2 * packed_identity(self.order, False)]

    def degree(self) -> float:
        return self.order + 2.0

    def metric(self, s: Vector) -> Metric:
        normal, room = self._normal(s)
        u = s[1]
        identity = jnp.asarray(packed_identity(self.order, False), s.dtype)
        share = u / (room + u)
        arrow = ArrowMetric(
            corner=jnp.sqrt(1 + self.order * share) / u,
            weights=jnp.full_like(identity, jnp.sqrt(1 + u / room)),
            lean=identity * share / u,
            basis=CongruenceMetric.at(smat(s[2:])),
        )
        return EpigraphMetric(normal, arrow)
