"""Positive definite operators in factored form."""

import abc

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float

Vector = Float[Array, " dim"]
Square = Float[Array, "dim dim"]

# Up to this size, arithmetic that XLA fuses beats a call to LAPACK for each cone.
_TINY = 4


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


class DenseMetric(Metric):
    """A metric held as its root and the inverse of that."""

    factor: Square
    frame: Square

    def root(self, v: Vector) -> Vector:
        return product(self.factor, v)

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
        lower, inverse = _cholesky_and_inverse(matrix)
        return DenseMetric(lower.T, inverse.T)

    def compose(self, local: Square) -> "DenseMetric":
        """The metric whose matrix, in the columns of this one's frame, is `local`."""
        inner = DenseMetric.of(local)
        return DenseMetric(
            product(inner.factor, self.factor), product(self.frame, inner.frame)
        )


def dot(u: Vector, v: Vector) -> Float[Array, ""]:
    """`u @ v`, in the form that XLA batches best."""
    return product(u[None, :], v)[0] if u.size <= _TINY else jnp.sum(u * v)


def product(matrix: Square, other: Array) -> Array:
    """`matrix @ other`, written so that tiny products fuse with their neighbours."""
    size = matrix.shape[1]
    if size > _TINY:
        return matrix @ other
    columns = matrix if other.ndim == 1 else matrix[:, :, None]
    terms = (columns[:, k] * other[k : k + 1] for k in range(1, size))
    return sum(terms, start=columns[:, 0] * other[:1])


def _cholesky_and_inverse(matrix: Square) -> tuple[Square, Square]:
    size = matrix.shape[0]
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _TINY:
        lower = jnp.linalg.cholesky(matrix)
        return lower, jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    columns = []
    for k in range(size):
        column = matrix[k] - sum(done * done[k] for done in columns)
        columns.append(
            jnp.where(jnp.arange(size) >= k, column, 0) / jnp.sqrt(column[k])
        )
    # XLA would compute these again for each use, with other roundings. The pivots
    # cancel, so the copies would differ, and the inverse would not be the factor's.
    lower = jax.lax.optimization_barrier(jnp.stack(columns, axis=1))
    rows = []
    for k in range(size):
        known = sum(lower[k, j] * row for j, row in enumerate(rows))
        rows.append((identity[k] - known) / lower[k, k])
    return lower, jnp.stack(rows)
