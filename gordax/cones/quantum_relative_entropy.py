"""The epigraph of Umegaki's quantum relative entropy."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..trees import Scalar
from . import logarithm
from .convex import checked_size, columns
from .epigraph import Epigraph, EpigraphMetric
from .factored import prepend
from .metric import Metric, Square, Vector, dot
from .quantum_entropy import entropy_curvature, rotation
from .relative_entropy import entropy_centre
from .triangle import Block, adjoint, entries, inner, pack, packed_identity, unpack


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
        x = self.x_basis.root(x)
        y = self.y_basis.root(y)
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


class _Expansion(NamedTuple):
    """`X` and `Y` by their eigenvalues `x`, `y` and their eigenvectors `U`, `V`."""

    x: Vector
    y: Vector
    U: Block
    V: Block
    X: Block
    """In the basis `V`."""
    normal: Vector
    room: Scalar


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
        (X, _), (Y, basis) = map(logarithm.diagonalised, (first, second))
        cross = inner(adjoint(basis) @ first @ basis, logarithm.log_diagonal(Y))
        value = logarithm.trace_entropy(X) - cross
        return value, -logarithm.trace_log(X) - logarithm.trace_log(Y)

    def interior_point(self) -> np.ndarray:
        t, x, y = entropy_centre(self.order)
        identity = packed_identity(self.order, self.complex)
        return np.r_[t, x * identity, y * identity]

    def degree(self) -> float:
        return 2.0 * self.order + 1

    def _expansion(self, s: Vector) -> _Expansion:
        matrices = unpack(s[1:].reshape(2, -1), self.complex)
        (x, y), (U, V) = jnp.linalg.eigh(matrices, symmetrize_input=False)
        X = adjoint(V) @ matrices[0] @ V
        x_slope = U * (jnp.log(x) + 1)[None, :] @ adjoint(U)
        x_slope -= V * jnp.log(y)[None, :] @ adjoint(V)
        y_slope = -V @ (logarithm.first_differences(y) * X) @ adjoint(V)
        slope = pack(jnp.stack([x_slope, y_slope]))
        return _Expansion(x, y, U, V, X, *self._normal(s, slope.ravel()))

    def third(self, s: Vector, u: Vector, v: Vector) -> Vector:
        """Autodiff would multiply full resolvents where diagonal ones will do."""
        x, y, U, V, X, normal, room = self._expansion(s)
        directions = jnp.stack([u, v])[:, 1:].reshape(2, 2, -1)
        dX, dY = unpack(directions, self.complex).swapaxes(0, 1)
        turned = [adjoint(Q) @ d @ Q for Q, d in ((U, dX), (V, dX), (V, dY))]
        (A, B), (C, D), (E, F) = turned
        a = dot(normal, u)
        b = dot(normal, v)
        Dx, Dy = map(logarithm.first_differences, (x, y))
        Tx, Ty = map(logarithm.second_differences, (x, y))

        def bend(table: Array, left: Block, right: Block) -> Block:
            # Packing takes the Hermitian part, which adds the other order.
            return 2 * jnp.sum(table * left[:, :, None] * right[None], axis=1)

        def guard(spectrum: Vector, left: Block, right: Block) -> Block:
            return 2 * (left / spectrum[None] @ right) / jnp.outer(spectrum, spectrum)

        # The whole is (φ‴[u, v] − φ″[bu + av]) / r − (2ab + φ″[u, v] / r) normal + B‴[u, v].
        # Its rows of X have a part in each eigenbasis.
        mixed = b * E + a * F
        own = -(bend(Tx, A, B) + Dx * (b * A + a * B)) / room - guard(x, A, B)
        across = (bend(Ty, E, F) + Dy * mixed) / room
        other = bend(Ty, C, F) + bend(Ty, D, E) - logarithm.third_derivative(y, X, E, F)
        other = (other + Dy * (b * C + a * D) - bend(Ty, X, mixed)) / room
        other -= guard(y, E, F)
        second = inner(Dx * A, B) - inner(Dy * C, F) - inner(Dy * D, E)
        second += inner(X, bend(Ty, E, F))
        first = U @ own @ adjoint(U) + V @ across @ adjoint(V)
        rows = pack(jnp.stack([first, V @ other @ adjoint(V)])).ravel()
        return prepend(0 * a, rows) - (2 * a * b + second / room) * normal

    def metric(self, s: Vector) -> Metric:
        """Eliminate `X`, whose block is diagonal, and factor what that leaves of `Y`."""
        x, y, U, V, X, normal, room = self._expansion(s)
        i, j = entries(self.order, self.complex)
        squares = entropy_curvature(x, room)[i, j]
        coupling = logarithm.first_differences(y)[i, j] / room
        turn = rotation(adjoint(V) @ U)
        bend = logarithm.second_differences(y) * X[:, :, None] / room

        def schur(v: Vector) -> Vector:
            own = 2 * pack(jnp.einsum("ikj,kj->ij", bend, unpack(v, self.complex)))
            through_x = coupling * turn.root_t(turn.root(coupling * v) / squares)
            return own - through_x + v / (y[i] * y[j])

        lower = jnp.linalg.cholesky(columns(schur, jnp.eye(len(i), dtype=s.dtype)))
        weights = jnp.sqrt(squares)
        rest = _SchurMetric(rotation(U), rotation(V), turn, weights, coupling, lower)
        return EpigraphMetric(normal, rest)
