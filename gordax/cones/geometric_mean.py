"""The hypograph of the geometric mean."""

import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .convex import size_field
from .epigraph import Epigraph, EpigraphMetric
from .factored import ImplicitMetric
from .metric import Metric, Vector


class _SpreadMetric(ImplicitMetric):
    """The norm of `dx/x`, whose deviation from its mean is stretched."""

    x: Vector
    stretch: Scalar

    def root(self, v: Vector) -> Vector:
        mean = jnp.mean(v / self.x)
        return (v / self.x - mean) * self.stretch + mean

    def inverse_root(self, v: Vector) -> Vector:
        return ((v - jnp.mean(v)) / self.stretch + jnp.mean(v)) * self.x


class GeometricMean(Epigraph):
    """`1 + n` rows `(t, x)` with `t ≤ (x₁ ⋯ xₙ)^(1/n)`, for `x ≥ 0`."""

    n: int = size_field("GeometricMean's n", 1)
    sign = -1

    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        total = jnp.sum(jnp.log(w))
        return -jnp.exp(total / self.n), -total

    def interior_point(self) -> np.ndarray:
        return np.r_[-0.6, np.ones(self.n)]

    def degree(self) -> float:
        return self.n + 1.0

    def metric(self, s: Vector) -> Metric:
        normal, room = self._normal(s)
        stretch = jnp.sqrt(1 - self.terms(s[1:])[0] / (self.n * room))
        return EpigraphMetric(normal, _SpreadMetric(s[1:], stretch))
