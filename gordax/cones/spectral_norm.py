"""The epigraph of the largest singular value."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..shapes import Scalar
from .base import Cone
from .convex import size_field
from .factored import ArrowMetric, ImplicitMetric, prepend
from .infinity_norm import InfinityNorm
from .metric import Metric, Vector
from .triangle import log_det

Wide = Float[Array, "short long"]


class _SingularBasis(ImplicitMetric):
    """The isometry that makes the barrier's Hessian diagonal, apart from its first row.

    In the singular vectors' basis, it puts the symmetric part of the leading square
    above the diagonal, and the antisymmetric part below.
    """

    left: Float[Array, "short short"]
    right: Float[Array, "long long"]
    tall: bool = eqx.field(static=True)

    def root(self, v: Vector) -> Vector:
        wide = _wide(v, len(self.left), self.tall)
        return _butterfly(self.left.T @ wide @ self.right.T).ravel()

    def inverse_root(self, v: Vector) -> Vector:
        wide = self.left @ _butterfly(v.reshape(len(self.left), -1)) @ self.right
        return (wide.T if self.tall else wide).ravel()


def _wide(v: Vector, short: int, tall: bool) -> Wide:
    return v.reshape(-1, short).T if tall else v.reshape(short, -1)


def _butterfly(wide: Wide) -> Wide:
    square = wide[:, : len(wide)]
    rest = wide[:, len(wide) :]
    mixed = (jnp.triu(square + square.T, 1) + jnp.tril(square.T - square, -1)) / 2**0.5
    return jnp.hstack([jnp.where(jnp.eye(len(wide), dtype=bool), square, mixed), rest])


class SpectralNorm(Cone):
    """Rows `(t, W.ravel())` with `σ_max(W) ≤ t`. Its `Dual` bounds the nuclear norm.

    Args:
        rows: The number of rows of `W`.
        columns: The number of its columns.
    """

    rows: int = size_field("SpectralNorm's rows", 1)
    columns: int = size_field("SpectralNorm's columns", 1)

    @property
    def _short(self) -> int:
        return min(self.rows, self.columns)

    def _matrix(self, s: Vector) -> Wide:
        return _wide(s[1:], self._short, self.rows > self.columns)

    def barrier(self, s: Vector) -> Scalar:
        t = s[0]
        W = self._matrix(s)
        room = t**2 * jnp.eye(self._short, dtype=s.dtype) - W @ W.T
        return (self._short - 1) * jnp.log(t) - log_det(room)

    def interior_point(self) -> np.ndarray:
        return np.sqrt(self._short + 1) * np.eye(1, 1 + self.rows * self.columns)[0]

    def degree(self) -> float:
        return self._short + 1.0

    def metric(self, s: Vector) -> Metric:
        t = s[0]
        W = self._matrix(s)
        left, sigma, right = jnp.linalg.svd(W)
        arrow = InfinityNorm(self._short).metric(prepend(t, sigma))
        # The columns past the square count as singular values of zero.
        a = sigma[:, None]
        b = jnp.pad(sigma, (0, W.shape[1] - self._short))[None, :]
        i, j = np.indices(W.shape)
        pair = jnp.where(i <= j, t**2 + a * b, t * (t - a) + a * (t - b))
        weights = jnp.sqrt(2 * pair / ((t - a) * (t + a)) / ((t - b) * (t + b)))
        lean = jnp.where(i == j, arrow.lean[:, None], 0)
        basis = _SingularBasis(left, right, self.rows > self.columns)
        return ArrowMetric(arrow.corner, weights.ravel(), lean.ravel(), basis)

    def invert_gradient(self, y: Vector) -> Vector:
        matrix = y[1:].reshape(self.rows, self.columns)
        left, sigma, right = jnp.linalg.svd(matrix, full_matrices=False)
        s = InfinityNorm(self._short).invert_gradient(prepend(y[0], sigma))
        return prepend(s[0], (left * s[None, 1:] @ right).ravel())
