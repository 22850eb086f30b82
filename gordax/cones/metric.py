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
    # Gaussian elimination turns [H, I] into [Lᵀ, L⁻¹].
    rows = list(jnp.concatenate([matrix, identity], axis=1))
    for k in range(size):
        rows[k] = rows[k] * jax.lax.rsqrt(rows[k][k])
        for i in range(k + 1, size):
            rows[i] = rows[i] - rows[k][i] * rows[k]
    both = jnp.stack(rows)
    return jnp.triu(both[:, :size]).T, both[:, size:]
