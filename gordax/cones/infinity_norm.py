"""The epigraph of the largest magnitude."""

import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .base import Cone
from .convex import size_field
from .factored import ArrowMetric, prepend
from .metric import Vector
from .roots import bisect


class InfinityNorm(Cone):
    """`1 + n` rows `(t, w)` with `max |wᵢ| ≤ t`. Its `Dual` has `Σ |wᵢ| ≤ t`."""

    n: int = size_field("InfinityNorm's n", 1)

    def barrier(self, s: Vector) -> Scalar:
        t = s[0]
        w = s[1:]
        return (self.n - 1) * jnp.log(t) - jnp.sum(jnp.log(t - w) + jnp.log(t + w))

    def interior_point(self) -> np.ndarray:
        return np.sqrt(self.n + 1) * np.eye(1, self.n + 1)[0]

    def degree(self) -> float:
        return self.n + 1.0

    def metric(self, s: Vector) -> ArrowMetric:
        t = s[0]
        w = s[1:]
        squares = t**2 + w**2
        corner = jnp.sqrt(1 + jnp.sum((t - w) * (t + w) / squares)) / t
        weights = jnp.sqrt(2 * squares) / ((t - w) * (t + w))
        return ArrowMetric(corner=corner, weights=weights, lean=2 * t * w / squares)

    def invert_gradient(self, y: Vector) -> Vector:
        # With wᵢ eliminated, t solves 1 + Σ √(1 + t²yᵢ²) = −y₀t.
        size = -y[0]
        q = y[1:]
        room = size - jnp.sum(jnp.abs(q))

        def excess(v: Scalar) -> Scalar:
            tq = jnp.exp(v) * jnp.abs(q) / room
            return jnp.exp(v) - 1 - jnp.sum(1 / (jnp.hypot(1, tq) + tq))

        half = float(np.log(self.n + 2)) / 2
        t = jnp.exp(bisect(excess, half + 0 * room, half)) / room
        return prepend(t, t * (t * q) / (1 + jnp.hypot(1, t * q)))
