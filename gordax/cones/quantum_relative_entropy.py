"""The epigraph of Umegaki's quantum relative entropy."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..shapes import Scalar
from . import logarithm
from .convex import checked_size
from .epigraph import Epigraph, EpigraphMetric
from .factored import prepend
from .metric import Metric, Square, Vector, columns, dot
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


class _Direction(NamedTuple):
    """A change of the rows, in the eigenbases."""

    X_in_U: Block
    X_in_V: Block
    Y_in_V: Block
    along_normal: Scalar


class _Differences(NamedTuple):
    """The divided differences of the logarithm at some eigenvalues."""

    spectrum: Vector
    first: Float[Array, "order order"]
    second: Float[Array, "order order order"]

    @staticmethod
    def of(spectrum: Vector) -> "_Differences":
        first = logarithm.first_differences(spectrum)
        return _Differences(spectrum, first, logarithm.second_differences(spectrum))

    def curvature(self, left: Block, right: Block) -> Block:
        """`−D² ln[left, right]`. Packing takes the Hermitian part, which adds the other
        order."""
        return 2 * jnp.sum(self.second * left[:, :, None] * right[None], axis=1)

    def log_det_third(self, left: Block, right: Block) -> Block:
        """`∇³ ln det[left, right]`, likewise."""
        x = self.spectrum
        return 2 * (left / x[None] @ right) / jnp.outer(x, x)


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
        packed_X, packed_Y = w.reshape(2, -1)
        X = unpack(packed_X, self.complex)
        X_diagonal, _ = logarithm.diagonalised(X)
        Y_diagonal, V = logarithm.diagonalised(unpack(packed_Y, self.complex))
        cross = inner(adjoint(V) @ X @ V, logarithm.log_diagonal(Y_diagonal))
        value = logarithm.trace_entropy(X_diagonal) - cross
        return value, -logarithm.trace_log(X_diagonal) - logarithm.trace_log(Y_diagonal)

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
        """Autodiff would multiply full resolvents where diagonal ones will do.

        For the room `r`, and the parts `a` and `b` of `u` and `v` along the normal, it is
        `(φ‴[u, v] − φ″[bu + av])/r − (2ab + φ″[u, v]/r) normal + B‴[u, v]`.
        """
        point = self._expansion(s)
        first, second = self._directions(point, u, v)
        of_x = _Differences.of(point.x)
        of_y = _Differences.of(point.y)
        X_rows = _third_in_X(point, of_x, of_y, first, second)
        Y_rows = _third_in_Y(point, of_y, first, second)
        rows = pack(jnp.stack([X_rows, Y_rows])).ravel()
        a = first.along_normal
        b = second.along_normal
        curvature = _entropy_hessian(point, of_x, of_y, first, second)
        return (
            prepend(0 * a, rows) - (2 * a * b + curvature / point.room) * point.normal
        )

    def _directions(
        self, point: _Expansion, u: Vector, v: Vector
    ) -> tuple[_Direction, _Direction]:
        """The two directions, which are turned together."""
        packed = jnp.stack([u, v])[:, 1:].reshape(2, 2, -1)
        dX, dY = unpack(packed, self.complex).swapaxes(0, 1)
        X_in_U = adjoint(point.U) @ dX @ point.U
        X_in_V = adjoint(point.V) @ dX @ point.V
        Y_in_V = adjoint(point.V) @ dY @ point.V
        along_normal = (dot(point.normal, u), dot(point.normal, v))
        first, second = map(_Direction, X_in_U, X_in_V, Y_in_V, along_normal)
        return first, second

    def metric(self, s: Vector) -> Metric:
        """Eliminate `X`, whose block is diagonal, and factor what that leaves of `Y`."""
        x, y, U, V, X, normal, room = self._expansion(s)
        i, j = entries(self.order, self.complex)
        squares = entropy_curvature(x, room)[i, j]
        coupling = logarithm.first_differences(y)[i, j] / room
        turn = rotation(adjoint(V) @ U)
        curvature = logarithm.second_differences(y) * X[:, :, None] / room

        def schur(v: Vector) -> Vector:
            direct = 2 * pack(
                jnp.einsum("ikj,kj->ij", curvature, unpack(v, self.complex))
            )
            through_x = coupling * turn.root_t(turn.root(coupling * v) / squares)
            return direct - through_x + v / (y[i] * y[j])

        lower = jnp.linalg.cholesky(columns(schur, jnp.eye(len(i), dtype=s.dtype)))
        weights = jnp.sqrt(squares)
        rest = _SchurMetric(rotation(U), rotation(V), turn, weights, coupling, lower)
        return EpigraphMetric(normal, rest)


def _mixed(u_part: Block, v_part: Block, u: _Direction, v: _Direction) -> Block:
    """A part of `bu + av`."""
    return v.along_normal * u_part + u.along_normal * v_part


def _third_in_X(
    point: _Expansion,
    of_x: _Differences,
    of_y: _Differences,
    u: _Direction,
    v: _Direction,
) -> Block:
    """The rows of `X` in `third`, less the normal's term. They have a part in each basis."""
    in_U = of_x.curvature(u.X_in_U, v.X_in_U)
    in_U += of_x.first * _mixed(u.X_in_U, v.X_in_U, u, v)
    in_U = -in_U / point.room - of_x.log_det_third(u.X_in_U, v.X_in_U)
    in_V = of_y.curvature(u.Y_in_V, v.Y_in_V)
    in_V += of_y.first * _mixed(u.Y_in_V, v.Y_in_V, u, v)
    in_V /= point.room
    return point.U @ in_U @ adjoint(point.U) + point.V @ in_V @ adjoint(point.V)


def _third_in_Y(
    point: _Expansion, of_y: _Differences, u: _Direction, v: _Direction
) -> Block:
    """The rows of `Y` in `third`, less the normal's term."""
    in_V = of_y.curvature(u.X_in_V, v.Y_in_V) + of_y.curvature(v.X_in_V, u.Y_in_V)
    in_V -= logarithm.third_derivative(point.y, point.X, u.Y_in_V, v.Y_in_V)
    in_V += of_y.first * _mixed(u.X_in_V, v.X_in_V, u, v)
    in_V -= of_y.curvature(point.X, _mixed(u.Y_in_V, v.Y_in_V, u, v))
    in_V = in_V / point.room - of_y.log_det_third(u.Y_in_V, v.Y_in_V)
    return point.V @ in_V @ adjoint(point.V)


def _entropy_hessian(
    point: _Expansion,
    of_x: _Differences,
    of_y: _Differences,
    u: _Direction,
    v: _Direction,
) -> Scalar:
    """`φ″[u, v]`."""
    total = inner(of_x.first * u.X_in_U, v.X_in_U)
    total -= inner(of_y.first * u.X_in_V, v.Y_in_V)
    total -= inner(of_y.first * v.X_in_V, u.Y_in_V)
    return total + inner(point.X, of_y.curvature(u.Y_in_V, v.Y_in_V))
