"""The vector relative entropy cone."""

import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .convex import size_field
from .epigraph import Epigraph, EpigraphMetric
from .factored import ImplicitMetric, prepend
from .metric import Metric, Vector
from .roots import log_omega

_CENTRE_ROUNDS = 60
"""Of the fixed-point iteration for the interior point."""


class _PairMetric(ImplicitMetric):
    """`(first · dx − lean · dy)² + (second · dy)²`, summed over the pairs."""

    first: Vector
    lean: Vector
    second: Vector

    def root(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        return jnp.concatenate([self.first * x - self.lean * y, self.second * y])

    def inverse_root(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        y = y / self.second
        return jnp.concatenate([(x + self.lean * y) / self.first, y])


class RelativeEntropy(Epigraph):
    """`1 + 2n` rows `(t, x, y)` with `Σ xᵢ ln(xᵢ/yᵢ) ≤ t`, for `x, y > 0`."""

    n: int = size_field("RelativeEntropy's n", 1)

    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        n = self.n
        return jnp.sum(w[:n] * jnp.log(w[:n] / w[n:])), -jnp.sum(jnp.log(w))

    def interior_point(self) -> np.ndarray:
        t, x, y = entropy_centre(self.n)
        return np.r_[t, np.repeat([x, y], self.n)]

    def degree(self) -> float:
        return 2.0 * self.n + 1

    def metric(self, s: Vector) -> Metric:
        normal, room = self._normal(s)
        x, y = s[1:].reshape(2, -1)
        k = x / room
        root = jnp.sqrt(1 + k)
        pairs = _PairMetric(root / x, k / (root * y), jnp.sqrt(1 + 2 * k) / (root * y))
        return EpigraphMetric(normal, pairs)

    def invert_gradient(self, y: Vector) -> Vector:
        room = -1 / y[0]
        a, b = y[1:].reshape(2, -1)
        v = log_omega(2 - a * room + jnp.log(-b * room))
        x = room / jnp.expm1(v)
        w = jnp.concatenate([x, -(1 + x / room) / b])
        return prepend(self.terms(w)[0] + room, w)


def entropy_centre(n: int) -> tuple[float, float, float]:
    """The `(t, x, y)` with `s = −∇F(s)`, where `n` pairs all equal `(x, y)`."""
    t = 1.0
    x = 1.0
    y = 1.0
    for _ in range(_CENTRE_ROUNDS):
        value = n * x * np.log(x / y)
        t = (value + np.sqrt(value**2 + 4)) / 2
        slope = t * (np.log(x / y) + 1)
        x = (x + (np.sqrt(slope**2 + 4) - slope) / 2) / 2
        y = np.sqrt(1 + t * x)
    return t, x, y
