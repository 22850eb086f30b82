"""Cones that are the epigraph of a homogeneous convex function."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp

from ..shapes import Scalar
from .base import Cone
from .factored import prepend
from .metric import Metric, Vector, dot


class EpigraphMetric(Metric):
    """`⟨normal, v⟩²` plus another metric on all rows but the first."""

    normal: Vector
    inner: Metric

    def root(self, v: Vector) -> Vector:
        return prepend(dot(self.normal, v), self.inner.root(v[1:]))

    def root_t(self, v: Vector) -> Vector:
        return self.normal * v[0] + prepend(0 * v[0], self.inner.root_t(v[1:]))

    def inverse_root(self, v: Vector) -> Vector:
        w = self.inner.inverse_root(v[1:])
        return prepend((v[0] - dot(self.normal[1:], w)) / self.normal[0], w)

    def inverse_root_t(self, v: Vector) -> Vector:
        t = v[0] / self.normal[0]
        return prepend(t, self.inner.inverse_root_t(v[1:] - t * self.normal[1:]))


class Epigraph(Cone):
    """Rows `(t, w)` with `φ(w) ≤ t`, and the barrier `−ln(t − φ(w)) + B(w)`.

    The Hessian is a rank-one term, which is huge near the boundary, plus `φ″/r + B″`
    for the room `r = t − φ(w)`. Keeping the two apart is faster and more accurate,
    so a subclass gives an `EpigraphMetric`.
    """

    sign: ClassVar[int] = 1
    """−1 for the hypograph `t ≤ −φ(w)`."""

    @abc.abstractmethod
    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        """`φ(w)` and `B(w)`."""

    def barrier(self, s: Vector) -> Scalar:
        value, domain_barrier = self.terms(s[1:])
        return domain_barrier - jnp.log(self._room(s, value))

    def _room(self, s: Vector, value: Scalar) -> Scalar:
        # This cancels, and its uses must all see one rounding of it.
        return jax.lax.optimization_barrier(self.sign * s[0] - value)

    def _normal(self, s: Vector, slope: Vector | None = None) -> tuple[Vector, Scalar]:
        """`∇r / r` and `r`. By Euler's identity, `φ′` gives `φ` too."""
        if slope is None:
            slope = jnp.asarray(jax.grad(lambda w: self.terms(w)[0])(s[1:]))
        room = self._room(s, dot(slope, s[1:]))
        return prepend(jnp.asarray(self.sign, s.dtype), -slope) / room, room
