"""Functions of a matrix's eigenvalues or singular values, from semidefinite cones."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ...cones import PSD, Exponential, HermitianPSD, pack
from ...cones.triangle import unpack
from ..constraints import Constraint, at_most, inside
from .base import (
    Atom,
    Curvature,
    Matrices,
    Monotonicity,
    NewVariables,
    Values,
    Vectors,
    triples,
)


@dataclasses.dataclass(frozen=True)
class LogDet(Atom[Matrices]):
    """`ln det X`, for a positive definite `X`."""

    curvature = Curvature.CONCAVE
    monotonicity = (Monotonicity.NONE,)
    needs_symmetry = True

    def value(self, X: Matrices) -> Values:
        return jnp.linalg.slogdet(X)[1]

    def graph(self, t: Values, X: Matrices, *, new: NewVariables) -> list[Constraint]:
        """`det X` is the largest `Π Lᵢᵢ` for a triangular `L` with `X ⪰ L diag(L)⁻¹ Lᴴ`
        (Ben-Tal and Nemirovski, 2001).

        The cone `LogDeterminant` needs no such variables, but takes three times the steps.
        """
        order = X.shape[1]
        L = jnp.tril(_new_matrices(new, order, jnp.iscomplexobj(X)))
        pivots = L[:, np.arange(order), np.arange(order)].real
        logarithms = new((order - 1,))
        logarithms = jnp.column_stack([logarithms, t - logarithms.sum(axis=1)])
        diagonal = pivots[:, None] * np.eye(order, dtype=pivots.dtype)[None]
        return [
            _semidefinite(_blocks(X, L, diagonal)),
            inside(triples(logarithms, 1, pivots), Exponential()),
        ]


@dataclasses.dataclass(frozen=True)
class SumLargestEigenvalues(Atom[Matrices]):
    k: int
    monotonicity = (Monotonicity.NONE,)
    needs_symmetry = True

    def value(self, X: Matrices) -> Values:
        return jnp.linalg.eigvalsh(X)[:, -self.k :].sum(axis=1)

    def graph(self, t: Values, X: Matrices, *, new: NewVariables) -> list[Constraint]:
        """In general, the least of `kq + tr (X − qI)₊` over `q` (Alizadeh, 1995)."""
        order = X.shape[1]
        if self.k == 1:
            return [_semidefinite(_identities(t, order) - X)]
        if self.k == order - 1:
            least_eigenvalue = _trace(X) - t
            return [_semidefinite(X - _identities(least_eigenvalue, order))]
        threshold = new(())
        excess = _new_matrices(new, order, jnp.iscomplexobj(X))
        return [
            _semidefinite(excess + _identities(threshold, order) - X),
            _semidefinite(excess),
            at_most(self.k * threshold + _trace(excess), t),
        ]


@dataclasses.dataclass(frozen=True)
class SumLargestSingularValues(Atom[Matrices]):
    """The spectral norm for `k = 1`, and the nuclear norm for all of them."""

    k: int
    monotonicity = (Monotonicity.NONE,)
    is_nonnegative = True

    def value(self, W: Matrices) -> Values:
        return jnp.linalg.svd(W, compute_uv=False)[:, : self.k].sum(axis=1)

    def graph(self, t: Values, W: Matrices, *, new: NewVariables) -> list[Constraint]:
        count, rows, columns = W.shape
        if self.k == 1 or self.k < min(rows, columns):
            # The eigenvalues of this matrix are the singular values and their negatives.
            U = jnp.zeros((count, rows, rows), W.dtype)
            V = jnp.zeros((count, columns, columns), W.dtype)
            return SumLargestEigenvalues(self.k).graph(t, _blocks(U, W, V), new=new)
        # Fazel, Hindi and Boyd (2001).
        U = _new_matrices(new, rows, jnp.iscomplexobj(W))
        V = _new_matrices(new, columns, jnp.iscomplexobj(W))
        return [_semidefinite(_blocks(U, W, V)), at_most(_trace(U) + _trace(V), 2 * t)]


@dataclasses.dataclass(frozen=True)
class MatrixFrac(Atom[Vectors, Matrices]):
    """`xᵀP⁻¹x`, for a positive definite `P`."""

    monotonicity = (Monotonicity.NONE, Monotonicity.NONE)
    is_nonnegative = True
    needs_symmetry = True

    def value(self, x: Vectors, P: Matrices) -> Values:
        return jnp.sum(
            x.conj() * jnp.linalg.solve(P, x[..., None])[..., 0], axis=1
        ).real

    def graph(
        self, t: Values, x: Vectors, P: Matrices, *, new: NewVariables
    ) -> list[Constraint]:
        """`t − xᵀP⁻¹x` is the Schur complement of `P`."""
        return [_semidefinite(_blocks(P, x[:, :, None], t[:, None, None]))]


def _semidefinite(matrices: Matrices) -> Constraint:
    kind = HermitianPSD if jnp.iscomplexobj(matrices) else PSD
    return inside(pack(matrices), kind(matrices.shape[1]))


def _identities(scales: Values, order: int) -> Matrices:
    return scales[:, None, None] * np.eye(order, dtype=scales.dtype)[None]


def _trace(matrices: Matrices) -> Values:
    diagonal = np.arange(matrices.shape[1])
    return matrices[:, diagonal, diagonal].real.sum(axis=1)


def _blocks(first: Matrices, beside: Matrices, last: Matrices) -> Matrices:
    return jnp.block([[first, beside], [beside.conj().mT, last]])


def _new_matrices(new: NewVariables, order: int, is_complex: bool) -> Matrices:
    """Symmetric or Hermitian variables."""
    entries = order**2 if is_complex else order * (order + 1) // 2
    return unpack(new((entries,)), is_complex)
