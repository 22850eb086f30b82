"""Epigraphs of functions of one variable, with the barriers of Karimi and Tunçel (2018).

In each `invert_gradient`, `(y, −a)` is the gradient, and `1/a` is mostly the room `t − f(z)`.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..cones import ConvexSet, Vector
from ..cones.roots import bisect, log_omega
from ..shapes import Scalar
from ..tracing import is_traced

_INSIDE_BRACKET = 0.99
"""A bisection that ends beyond this share of its radius has found no root."""


class ScalarEpigraph(ConvexSet):
    """Two rows `(z, t)` with `f(z) ≤ t`, which can be a term of a `Sum`.

    A subclass needs `value`. By default the barrier is `−ln(t − f(z)) − ln z`, with the
    parameter 2 and the interior point `(1, 1)`. It is self-concordant where
    `|f‴(z)| ≤ 3 f″(z) / z`.
    """

    @abc.abstractmethod
    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`f(z)`, entry by entry."""

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.log(s[1] - self.value(s[0])) - jnp.log(s[0])

    def interior_point(self) -> np.ndarray:
        return np.ones(2)

    @property
    def dim(self) -> int:
        return 2

    def degree(self) -> float:
        return 2.0

    def _above(self, z: Scalar, a: Scalar) -> Vector:
        """The point over `z` with the room `1/a`."""
        return jnp.stack([z, self.value(z) + 1 / a])


class ExpEpigraph(ScalarEpigraph):
    """Rows `(z, t)` with `exp z ≤ t`."""

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(z)

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.log(jnp.log(s[1]) - s[0]) - jnp.log(s[1])

    def interior_point(self) -> np.ndarray:
        return np.array([-0.7, 1.5])

    def invert_gradient(self, y: Vector) -> Vector:
        t = -(y[0] + 1) / y[1]
        return jnp.stack([jnp.log(t) - 1 / y[0], t])


class EntropyEpigraph(ScalarEpigraph):
    """Rows `(z, t)` with `z ln z ≤ t`, for `z ≥ 0`."""

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return z * jnp.log(z)

    def invert_gradient(self, y: Vector) -> Vector:
        return self._above(invert_entropy(y[0], -y[1]), -y[1])


def invert_entropy(y: Float[Array, "*shape"], a: Scalar) -> Float[Array, "*shape"]:
    """The `z` with `a (ln z + 1) − 1/z = y`."""
    return jnp.exp(-log_omega(1 - y / a - jnp.log(a))) / a


class NegativeLogEpigraph(ScalarEpigraph):
    """Rows `(z, t)` with `−ln z ≤ t`."""

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -jnp.log(z)

    def invert_gradient(self, y: Vector) -> Vector:
        return self._above((y[1] - 1) / y[0], -y[1])


class ReciprocalEpigraph(ScalarEpigraph):
    """Rows `(z, t)` with `1/z ≤ t`, for `z > 0`."""

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / z

    def interior_point(self) -> np.ndarray:
        return np.full(2, np.sqrt(2))

    def invert_gradient(self, y: Vector) -> Vector:
        both = y[0] * y[1]
        return -y[::-1] * (1 + jnp.sqrt(1 + 4 * both)) / (2 * both)


class _WithExponent(ScalarEpigraph):
    p: Float[Array | np.ndarray, ""]
    limits: ClassVar[tuple[float, float]]

    def __init__(self, p: Float[ArrayLike, ""]):
        name = type(self).__name__
        low, high = self.limits
        shape = np.shape(p)
        if shape:
            raise ValueError(f"{name}'s p must be a scalar, but has shape {shape}.")
        self.p = jnp.asarray(p) * 1.0 if is_traced(p) else np.asarray(p) * np.ones(())
        if not is_traced(p) and not self.valid():
            span = f"lie in [{low}, {high}]" if high < np.inf else f"be at least {low}"
            raise ValueError(
                f"{name}'s p must {span} for the set to be convex, but is {p}."
            )

    def valid(self) -> Bool[ArrayLike, ""]:
        low, high = self.limits
        return (low <= self.p) & (self.p <= high) & (self.p < np.inf)

    def _exponent(self, like: Array) -> Scalar:
        return jnp.asarray(self.p, like.dtype)


class PowerEpigraph(_WithExponent):
    """Rows `(z, t)` with `|z|^p ≤ t`, for `p ≥ 1`, which is differentiable."""

    limits: ClassVar[tuple[float, float]] = (1, np.inf)

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.abs(z) ** self._exponent(z)

    def barrier(self, s: Vector) -> Scalar:
        p = self._exponent(s)
        log_t = jnp.log(s[1])
        ratio = s[0] * jnp.exp(-log_t / p)
        return -jnp.log1p(-(ratio**2)) - (2 + 2 / p) * log_t

    def interior_point(self) -> np.ndarray:
        return np.array([0.0, 2.0])

    def degree(self) -> float:
        return 4.0

    def invert_gradient(self, y: Vector) -> Vector:
        p = self._exponent(y)
        a = -y[1]

        def excess(v: Scalar) -> Scalar:
            k = jnp.hypot(jnp.exp(-v), y[0] * jnp.exp(v / p - v))
            return a - (2 + 1 / p) * jnp.exp(-v) - k / p

        t = _root_above(excess, 2 / a)
        reach = t ** (1 / p)
        return jnp.stack([reach * (y[0] * reach) / (1 + jnp.hypot(1, y[0] * reach)), t])


class NegativePowerEpigraph(_WithExponent):
    """Rows `(z, t)` with `−z^p ≤ t`, for `z ≥ 0` and a differentiable `p` in [0, 1]."""

    limits: ClassVar[tuple[float, float]] = (0, 1)

    def value(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -(z ** self._exponent(z))

    def interior_point(self) -> np.ndarray:
        return np.array([1.0, 0.0])

    def invert_gradient(self, y: Vector) -> Vector:
        p = self._exponent(y)
        a = -y[1]

        def excess(v: Scalar) -> Scalar:
            return -y[0] - a * p * jnp.exp((p - 1) * v) - jnp.exp(-v)

        return self._above(_root_above(excess, -0.5 / y[0]), a)


def _root_above(excess: Callable[[Scalar], Scalar], least: Scalar) -> Scalar:
    """The number above `least` whose logarithm is a root of `excess`, or NaN."""
    radius = -2 * float(np.log(jnp.finfo(least.dtype).eps))
    centre = jnp.log(least) + radius
    v = bisect(excess, centre, radius)
    return jnp.where(v < centre + _INSIDE_BRACKET * radius, jnp.exp(v), jnp.nan)
