"""The semidefinite cones, with the scaling of Nesterov and Todd (1997)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ..backend import least_eigenvalue
from ..shapes import Scalar
from .contact import Approach
from .convex import checked_size
from .metric import DenseMetric, Metric, Square, Vector
from .nonnegative import soft_parts
from .scaling import Scaling
from .symmetric import SymmetricCone, coarse
from .triangle import Block, adjoint, entries, log_det, pack, packed_identity, unpack

_TABULATED_ORDER = 12
"""Up to here a root's own matrix takes about as much arithmetic, in far fewer kernels."""


class CongruenceMetric(Metric):
    """The metric with root `V ↦ R V Rᴴ`, which never forms its matrix."""

    factor: Block
    inverse: Block

    @staticmethod
    def at(matrix: Block) -> "CongruenceMetric":
        """The Hessian of `−ln det` at a matrix."""
        lower = jnp.linalg.cholesky(matrix)
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return CongruenceMetric(solve_triangular(lower, identity, lower=True), lower)

    def root(self, v: Vector) -> Vector:
        return pack(_applied(self.factor, v))

    def root_t(self, v: Vector) -> Vector:
        return pack(_applied(adjoint(self.factor), v))

    def inverse_root(self, v: Vector) -> Vector:
        return pack(_applied(self.inverse, v))

    def inverse_root_t(self, v: Vector) -> Vector:
        return pack(_applied(adjoint(self.inverse), v))

    def mv(self, v: Vector) -> Vector:
        return pack(adjoint(self.factor) @ _applied(self.factor, v) @ self.factor)


class _Tabulated(DenseMetric):
    """A small congruence, with its root as a matrix."""

    congruence: CongruenceMetric


def as_congruence(metric: Metric) -> CongruenceMetric:
    """The scaling of a semidefinite cone, as a congruence."""
    if isinstance(metric, _Tabulated):
        return metric.congruence
    assert isinstance(metric, CongruenceMetric)
    return metric


def _congruence(factor: Block, inverse: Block) -> Metric:
    metric = CongruenceMetric(factor, inverse)
    if len(factor) > _TABULATED_ORDER or jnp.iscomplexobj(factor):
        return metric
    return _Tabulated(_matrix(factor), _matrix(inverse), metric)


def _matrix(outer: Block) -> Square:
    """That of `_applied`, for a real `outer`."""
    i, j = entries(len(outer), False)
    weights = np.where(i == j, 0.5**0.5, 1).astype(outer.dtype)
    left = outer[:, i] * weights[None]
    right = outer[:, j]
    return weights[:, None] * (left[i] * right[j] + right[i] * left[j])  # pyright: ignore


def _composed(spectrum: Vector, basis: Block) -> Vector:
    """The packed matrix with these eigenvalues and eigenvectors."""
    return pack(basis * spectrum[None] @ adjoint(basis))


def _applied(outer: Block, v: Vector) -> Block:
    """`R V Rᴴ`, for the `outer` factor `R`."""
    return outer @ unpack(v, jnp.iscomplexobj(outer)) @ adjoint(outer)


class _Semidefinite(SymmetricCone):
    order: int = eqx.field(static=True)
    complex: ClassVar[bool]

    def __init__(self, order: int):
        self.order = checked_size(order, f"{type(self).__name__}'s order", 1)

    def _lower(self, s: Vector) -> Block:
        return jnp.linalg.cholesky(unpack(s, self.complex))

    def barrier(self, s: Vector) -> Scalar:
        return -log_det(unpack(s, self.complex))

    def interior_point(self) -> np.ndarray:
        return packed_identity(self.order, self.complex)

    @property
    def dim(self) -> int:
        return self.order**2 if self.complex else self.order * (self.order + 1) // 2

    def degree(self) -> float:
        return float(self.order)

    def _balance(self, sizes: Vector) -> Vector:
        # The map is S ↦ DSD. An empty diagonal entry takes its factor from its neighbours.
        i, j = entries(self.order, self.complex)
        by_diagonal = (jnp.max(sizes) - sizes[np.flatnonzero(i == j)]) / 2
        is_known = jnp.isfinite(by_diagonal)
        known = jnp.where(is_known, by_diagonal, -jnp.inf)
        across = jnp.full(self.order, -jnp.inf, sizes.dtype)
        across = across.at[i].max(sizes + known[j]).at[j].max(sizes + known[i])
        shift = coarse(jnp.where(is_known, by_diagonal, jnp.max(sizes) - across))
        return shift[i] + shift[j]

    def gradient(self, s: Vector) -> Vector:
        inverse = CongruenceMetric.at(unpack(s, self.complex)).factor
        return -pack(adjoint(inverse) @ inverse)

    def metric(self, s: Vector) -> Metric:
        return CongruenceMetric.at(unpack(s, self.complex))

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        # With S = LLᴴ and LᴴZL = V Λ² Vᴴ, both S and Z are scaled to Λ, which is `local`.
        lower = self._lower(s)
        half = adjoint(lower) @ self._lower(z)
        squares, basis = jnp.linalg.eigh(half @ adjoint(half), symmetrize_input=False)
        spectrum = jnp.sqrt(squares)
        root = jnp.sqrt(spectrum)[None, :]
        dual_basis = solve_triangular(lower, basis, lower=True, trans="C")
        metric = _congruence(adjoint(dual_basis * root), lower @ basis / root)
        return Scaling(metric, pack(dual_basis @ adjoint(dual_basis)), spectrum)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        u, v = _scaled(scaling, ds, dz)
        mean = (scaling.local[:, None] + scaling.local[None, :]) / 2
        return scaling.metric.root_t(pack(u @ v / mean))

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        root = jnp.sqrt(scaling.local)
        both = jnp.stack(_scaled(scaling, ds, dz)) / jnp.outer(root, root)[None]
        return -jnp.min(jax.vmap(least_eigenvalue)(both))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        v = _applied(adjoint(self._lower(s)), z)
        trace = jnp.real(jnp.trace(v))
        square = jnp.sum(jnp.abs(v) ** 2)
        across = jnp.eye(self.order, dtype=s.dtype) - v * (trace / square)
        return jnp.where(trace > 0, jnp.sqrt(jnp.sum(jnp.abs(across) ** 2)), jnp.inf)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        spectrum, basis = jnp.linalg.eigh(unpack(s - z, self.complex))
        s_spectrum, z_spectrum = soft_parts(spectrum, mu)
        return _composed(s_spectrum, basis), _composed(z_spectrum, basis)

    def _spectrum(self, v: Vector) -> Vector:
        return jnp.linalg.eigh(unpack(v, self.complex))[0]

    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        spectrum, basis = jnp.linalg.eigh(unpack(v, self.complex))
        k = approach.penalty
        spectrum, product = approach.pairing(spectrum, 1)
        s, z = soft_parts(spectrum, product)
        root = jnp.sqrt(k[0] * product)
        factor = jnp.sqrt(root / s)[None]
        metric = _congruence(adjoint(basis * factor), basis / factor)
        scaling = Scaling(
            metric, _composed(1 / s, basis), jnp.full_like(spectrum, root)
        )
        return _composed(s, basis), k * _composed(z, basis), scaling


class PSD(_Semidefinite):
    """The rows `svec(S)` of a positive semidefinite matrix of the given order."""

    complex: ClassVar[bool] = False


class HermitianPSD(_Semidefinite):
    """The rows `hvec(S)` of a complex positive semidefinite matrix of the given order."""

    complex: ClassVar[bool] = True


def _scaled(scaling: Scaling, ds: Vector, dz: Vector) -> tuple[Block, Block]:
    """`W ds` and `W⁻ᵀdz`, as matrices."""
    metric = scaling.metric
    if isinstance(metric, _Tabulated):
        return unpack(metric.root(ds), False), unpack(metric.inverse_root_t(dz), False)
    metric = as_congruence(metric)
    return _applied(metric.factor, ds), _applied(adjoint(metric.inverse), dz)
