"""Epigraphs of the square of a vector and of a matrix."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cones import CongruenceMetric, ImplicitMetric, Metric, Vector, dot
from ..cones.convex import ConvexSet, size_field
from ..cones.triangle import log_det, packed_identity, smat, svec
from ..shapes import Scalar

Rectangle = Float[Array, "rows columns"]


class _QuadraticMetric(ImplicitMetric):
    z: Vector
    room: Scalar

    def root(self, v: Vector) -> Vector:
        last = (v[-1] - 2 * dot(self.z, v[:-1])) / self.room
        return jnp.append(v[:-1] * jnp.sqrt(2 / self.room), last)

    def inverse_root(self, v: Vector) -> Vector:
        dz = v[:-1] * jnp.sqrt(self.room / 2)
        return jnp.append(dz, v[-1] * self.room + 2 * dot(self.z, dz))


class QuadraticEpigraph(ConvexSet):
    """`n + 1` rows `(z, t)` with `‖z‖² ≤ t`.

    For `xᵀQx + gᵀx + γ ≤ 0` with `Q = RᵀR`, the rows are `(Rx, −gᵀx − γ)`.
    """

    n: int = size_field("QuadraticEpigraph's n", 1)

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.log(s[-1] - dot(s[:-1], s[:-1]))

    def interior_point(self) -> np.ndarray:
        return np.eye(1, self.n + 1, self.n)[0]

    def degree(self) -> float:
        return 1.0

    def metric(self, s: Vector) -> Metric:
        return _QuadraticMetric(s[:-1], jnp.exp(-self.barrier(s)))

    def invert_gradient(self, y: Vector) -> Vector:
        z = y[:-1] / (-2 * y[-1])
        return jnp.append(z, dot(z, z) - 1 / y[-1])


class _GramMetric(ImplicitMetric):
    U: Rectangle
    room: CongruenceMetric

    def root(self, v: Vector) -> Vector:
        dU, dZ = _parts(v, self.U.shape)
        last = self.room.root(dZ - 2 * svec(dU @ self.U.T))
        return jnp.append(2**0.5 * self.room.factor @ dU, last)

    def inverse_root(self, v: Vector) -> Vector:
        first, last = _parts(v, self.U.shape)
        dU = self.room.inverse @ first / 2**0.5
        return jnp.append(dU, self.room.inverse_root(last) + 2 * svec(dU @ self.U.T))


def _parts(s: Vector, shape: tuple[int, ...]) -> tuple[Rectangle, Vector]:
    size = shape[0] * shape[1]
    return s[:size].reshape(shape), s[size:]


class GramEpigraph(ConvexSet):
    """Rows `(U.ravel(), svec(Z))` with `UUᵀ ⪯ Z`.

    With `Z = I` it is the unit ball of the spectral norm, so its dual variable has the
    least nuclear norm.

    Args:
        rows: The number of rows of `U`, and the order of `Z`.
        columns: The number of columns of `U`.
    """

    rows: int = size_field("GramEpigraph's rows", 1)
    columns: int = size_field("GramEpigraph's columns", 1)

    def barrier(self, s: Vector) -> Scalar:
        U, Z = _parts(s, (self.rows, self.columns))
        return -log_det(smat(Z) - U @ U.T)

    def interior_point(self) -> np.ndarray:
        return np.pad(packed_identity(self.rows, False), (self.rows * self.columns, 0))

    def degree(self) -> float:
        return float(self.rows)

    def metric(self, s: Vector) -> Metric:
        U, Z = _parts(s, (self.rows, self.columns))
        return _GramMetric(U, CongruenceMetric.at(smat(Z) - U @ U.T))

    def invert_gradient(self, y: Vector) -> Vector:
        V, Y = _parts(y, (self.rows, self.columns))
        half = CongruenceMetric.at(-smat(Y)).factor
        room = half.T @ half
        U = room @ V / 2
        return jnp.append(U, svec(room + U @ U.T))
