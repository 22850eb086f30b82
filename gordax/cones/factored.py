"""Metrics that are built from others, and never form their matrix."""

import jax
import jax.numpy as jnp

from ..shapes import Scalar
from .metric import Metric, Vector, dot


class ImplicitMetric(Metric):
    """A metric that gives its root and the inverse; JAX transposes them."""

    def root_t(self, v: Vector) -> Vector:
        return jax.linear_transpose(self.root, v)(v)[0]

    def inverse_root_t(self, v: Vector) -> Vector:
        return jax.linear_transpose(self.inverse_root, v)(v)[0]


def prepend(head: Scalar, tail: Vector) -> Vector:
    return jnp.concatenate([head[None], tail])


class InverseMetric(Metric):
    """`H⁻¹`, whose root is `W⁻ᵀ`."""

    inner: Metric

    def root(self, v: Vector) -> Vector:
        return self.inner.inverse_root_t(v)

    def root_t(self, v: Vector) -> Vector:
        return self.inner.inverse_root(v)

    def inverse_root(self, v: Vector) -> Vector:
        return self.inner.root_t(v)

    def inverse_root_t(self, v: Vector) -> Vector:
        return self.inner.root(v)


class SecantMetric(Metric):
    """The root `size · (I + axis leanᵀ) W`, for the root `W` of another metric."""

    inner: Metric
    size: Scalar
    axis: Vector
    lean: Vector

    @staticmethod
    def of(inner: Metric, u: Vector, v: Vector) -> "SecantMetric":
        """The BFGS update of a multiple of `inner` that maps `W⁻¹u` to `Wᵀv`."""
        axis = u / jnp.sqrt(dot(u, u))
        size = jnp.sqrt(dot(u, v) / dot(u, u))
        return SecantMetric(inner, size, axis, v / dot(axis, v) - axis)

    def root(self, v: Vector) -> Vector:
        v = self.inner.root(v)
        return self.size * (v + self.axis * dot(self.lean, v))

    def root_t(self, v: Vector) -> Vector:
        return self.size * self.inner.root_t(v + self.lean * dot(self.axis, v))

    # The lean is orthogonal to the axis, so a change of sign inverts the shear.
    def inverse_root(self, v: Vector) -> Vector:
        return self.inner.inverse_root(v - self.axis * dot(self.lean, v)) / self.size

    def inverse_root_t(self, v: Vector) -> Vector:
        v = self.inner.inverse_root_t(v)
        return (v - self.lean * dot(self.axis, v)) / self.size


class ArrowMetric(ImplicitMetric):
    """`(corner · t)² + ‖weights · (Bw − lean · t)‖²` on rows `(t, w)`.

    `B` is the root of `basis`, or else the identity.
    """

    corner: Scalar
    weights: Vector
    lean: Vector
    basis: Metric | None = None

    def root(self, v: Vector) -> Vector:
        w = v[1:] if self.basis is None else self.basis.root(v[1:])
        return prepend(self.corner * v[0], self.weights * (w - self.lean * v[0]))

    def inverse_root(self, v: Vector) -> Vector:
        t = v[0] / self.corner
        w = v[1:] / self.weights + self.lean * t
        return prepend(t, w if self.basis is None else self.basis.inverse_root(w))
