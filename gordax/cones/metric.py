"""Positive definite operators in factored form."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

from ..backend import tiny
from ..shapes import Scalar

Vector = Float[Array, " dim"]
Columns = Float[Array, "dim count"]
Square = Float[Array, "dim dim"]

_TINY = 4
"""Up to this size, arithmetic that XLA fuses beats a call to LAPACK for each cone."""
_COLUMNS_AT_ONCE = 128
"""A function is applied to up to so many columns together."""
_COLUMNS_IN_A_BATCH = 32
"""Of more, it takes so many at a time, which bounds its memory."""


class Metric(eqx.Module):
    """An operator `H = WᵀW` on the rows of one cone.

    Near the boundary a barrier's Hessian has a condition number beyond the float
    type, while that of its square root `W` is still within it.
    """

    @abc.abstractmethod
    def root(self, v: Vector) -> Vector:
        """`W v`."""

    @abc.abstractmethod
    def root_t(self, v: Vector) -> Vector:
        """`Wᵀ v`."""

    @abc.abstractmethod
    def inverse_root(self, v: Vector) -> Vector:
        """`W⁻¹ v`."""

    @abc.abstractmethod
    def inverse_root_t(self, v: Vector) -> Vector:
        """`W⁻ᵀ v`."""

    def mv(self, v: Vector) -> Vector:
        """`H v`."""
        return self.root_t(self.root(v))

    def solve(self, v: Vector) -> Vector:
        """`H⁻¹ v`."""
        return self.inverse_root(self.inverse_root_t(v))

    def _roots(self, columns: Columns) -> Columns:
        """`root` of each column. A form of its own spares the two transposes of `vmap`."""
        return jax.vmap(self.root, 1, 1)(columns)


class DenseMetric(Metric):
    """A metric held as its root and the inverse of that."""

    factor: Square
    """`W`."""
    frame: Square
    """`W⁻¹`, whose columns are orthonormal in the metric."""

    def root(self, v: Vector) -> Vector:
        return product(self.factor, v)

    def _roots(self, columns: Columns) -> Columns:
        return product(self.factor, columns)

    def root_t(self, v: Vector) -> Vector:
        return product(self.factor.T, v)

    def inverse_root(self, v: Vector) -> Vector:
        return product(self.frame, v)

    def inverse_root_t(self, v: Vector) -> Vector:
        return product(self.frame.T, v)

    def mv(self, v: Vector) -> Vector:
        return self.root_t(self._rounded_once(self.root(v)))

    def solve(self, v: Vector) -> Vector:
        return self.inverse_root(self._rounded_once(self.inverse_root_t(v)))

    def _rounded_once(self, v: Vector) -> Vector:
        """`v`, behind a division, which XLA holds too costly to repeat.

        A product with a root cancels. If each row of the next product had its own copy,
        with its own rounding, the result would leave Dikin's ellipsoid. With jaxlib 0.10
        on CPU, neither a barrier nor a scalar divisor prevents that.
        """
        return v / (0 * self.factor[0] + 1) if 0 < v.size <= _TINY else v

    @staticmethod
    def of(matrix: Square) -> "DenseMetric":
        """Factor a positive definite matrix; any other gives NaN."""
        size = len(matrix)
        if size > _TINY:
            lower = jnp.linalg.cholesky(matrix)
            identity = jnp.eye(size, dtype=matrix.dtype)
            inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
        else:
            rows = tiny.cholesky(matrix)
            lower = tiny.square(rows)
            inverse = tiny.square(tiny.inverse(rows))
        return DenseMetric(lower.T, inverse.T)

    def compose(self, local: Square) -> "DenseMetric":
        """The metric whose matrix, in the columns of this one's frame, is `local`."""
        inner = DenseMetric.of(local)
        factor = product(inner.factor, self.factor)
        return DenseMetric(factor, product(self.frame, inner.frame))


def to_dense_metric(metric: Metric, like: Vector) -> DenseMetric:
    """The same metric, held as matrices. `like` is any vector of its size and type."""
    if isinstance(metric, DenseMetric):
        return metric
    identity = jnp.eye(like.size, dtype=like.dtype)
    factor = columns(metric.root, identity)
    return DenseMetric(factor, frame=columns(metric.inverse_root, identity))


def columns(function: Callable[[Vector], Vector], matrix: Square) -> Square:
    """Apply a function to each column, a few at a time where there are many."""
    if matrix.shape[1] <= _COLUMNS_AT_ONCE:
        return jax.vmap(function, in_axes=1, out_axes=1)(matrix)
    return jax.lax.map(function, matrix.T, batch_size=_COLUMNS_IN_A_BATCH).T


def dot(u: Vector, v: Vector) -> Scalar:
    """`u @ v`, in the form that XLA batches best."""
    return product(u[None, :], v)[0] if u.size <= _TINY else jnp.sum(u * v)


def product(matrix: Square, other: Array) -> Array:
    """`matrix @ other`, written so that tiny products fuse with their neighbours."""
    size = matrix.shape[1]
    if size > _TINY:
        return matrix @ other
    left = matrix if other.ndim == 1 else matrix[:, :, None]
    terms = (left[:, k] * other[k : k + 1] for k in range(1, size))
    return sum(terms, start=left[:, 0] * other[:1])


def sine(u: Vector, v: Vector) -> Scalar:
    """The distance from `u` to the line of `v`."""
    across = u - v * (dot(u, v) / dot(v, v))
    return jnp.sqrt(dot(across, across))


def sine_in(matrix: Square, u: Vector, v: Vector) -> Scalar:
    """`sine(W u, W⁻ᵀ v)` where `matrix = WᵀW`; NaN unless that is positive definite."""
    size = len(matrix)
    if size > _TINY:
        metric = DenseMetric.of(matrix)
        return sine(metric.root(u), metric.inverse_root_t(v))
    lower = tiny.cholesky(matrix)
    root_u = (sum(lower[i][k] * u[i] for i in range(k, size)) for k in range(size))
    pairs = list(zip(root_u, tiny.solve(lower, list(v)), strict=True))
    ratio = sum(a * b for a, b in pairs) / sum(b * b for _, b in pairs)
    return jnp.sqrt(sum((a - ratio * b) ** 2 for a, b in pairs))
