"""The epigraph of Umegaki's quantum relative entropy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .base import Scalar, checked_size
from .convex import columns
from .epigraph import Epigraph, EpigraphMetric
from .logarithm import (
    diagonalised,
    first_differences,
    inner,
    log_diagonal,
    second_differences,
    trace_entropy,
    trace_log,
)
from .metric import Metric, Square, Vector
from .quantum_entropy import entropy_curvature, rotation
from .relative_entropy import entropy_centre
from .triangle import adjoint, entries, pack, packed_identity, unpack


class _SchurMetric(Metric):
    """`‖weights · X − coupled(Y)‖² + ‖lowerᵀ Y‖²`, each matrix in its own eigenbasis."""

    x_basis: Metric
    y_basis: Metric
    turn: Metric
    """From the basis of `Y` to that of `X`."""
    weights: Vector
    coupling: Vector
    lower: Square

    def _coupled(self, y: Vector) -> Vector:
        return self.turn.root(self.coupling * y) / self.weights

    def _coupled_t(self, x: Vector) -> Vector:
        return self.coupling * self.turn.root_t(x / self.weights)

    def root(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        x, y = self.x_basis.root(x), self.y_basis.root(y)
        return jnp.concatenate([self.weights * x - self._coupled(y), y @ self.lower])

    def root_t(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        return self._turned_back(self.weights * x, self.lower @ y - self._coupled_t(x))

    def inverse_root(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        y = solve_triangular(self.lower, y, lower=True, trans="T")
        return self._turned_back((x + self._coupled(y)) / self.weights, y)

    def inverse_root_t(self, v: Vector) -> Vector:
        x, y = v.reshape(2, -1)
        x = self.x_basis.root(x) / self.weights
        y = self.y_basis.root(y) + self._coupled_t(x)
        return jnp.concatenate([x, solve_triangular(self.lower, y, lower=True)])

    def _turned_back(self, x: Vector, y: Vector) -> Vector:
        return jnp.concatenate([self.x_basis.root_t(x), self.y_basis.root_t(y)])


class QuantumRelativeEntropy(Epigraph):
    """Rows `(t, X, Y)` with `tr X (ln X − ln Y) ≤ t`, for `X, Y ≻ 0`.

    Fawzi and Saunderson (2023) prove the barrier self-concordant.

    Args:
        order: The order of `X` and `Y`.
        complex: Whether they are Hermitian and given by `hvec`, not by `svec`.
    """

    order: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)

    def __init__(self, order: int, complex: bool = False):
        self.order = checked_size(order, "QuantumRelativeEntropy's order", 1)
        self.complex = bool(complex)

    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        first, second = (unpack(v, self.complex) for v in w.reshape(2, -1))
        (X, _), (Y, basis) = diagonalised(first), diagonalised(second)
        cross = inner(adjoint(basis) @ first @ basis, log_diagonal(Y))
        return trace_entropy(X) - cross, -trace_log(X) - trace_log(Y)

    def interior_point(self) -> np.ndarray:
        t, x, y = entropy_centre(self.order)
        identity = packed_identity(self.order, self.complex)
        return np.r_[t, x * identity, y * identity]

    def degree(self) -> float:
        return 2.0 * self.order + 1

    def metric(self, s: Vector) -> Metric:
        """Eliminate `X`, whose block is diagonal, and factor what that leaves of `Y`."""
        matrices = unpack(s[1:].reshape(2, -1), self.complex)
        (x, y), (U, V) = jnp.linalg.eigh(matrices, symmetrize_input=False)
        X, differences = adjoint(V) @ matrices[0] @ V, first_differences(y)
        x_slope = U * (jnp.log(x) + 1)[None, :] @ adjoint(U)
        x_slope -= V * jnp.log(y)[None, :] @ adjoint(V)
        slope = pack(jnp.stack([x_slope, -V @ (differences * X) @ adjoint(V)]))
        normal, room = self._normal(s, slope.ravel())

        i, j = entries(self.order, self.complex)
        squares = entropy_curvature(x, room)[i, j]
        coupling, turn = differences[i, j] / room, rotation(adjoint(V) @ U)
        bend = second_differences(y) * X[:, :, None] / room

        def schur(v: Vector) -> Vector:
            own = 2 * pack(jnp.einsum("ikj,kj->ij", bend, unpack(v, self.complex)))
            through_x = coupling * turn.root_t(turn.root(coupling * v) / squares)
            return own - through_x + v / (y[i] * y[j])

        lower = jnp.linalg.cholesky(columns(schur, jnp.eye(len(i), dtype=s.dtype)))
        weights = jnp.sqrt(squares)
        rest = _SchurMetric(rotation(U), rotation(V), turn, weights, coupling, lower)
        return EpigraphMetric(normal, rest)
