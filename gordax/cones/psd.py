"""The semidefinite cone, with the scaling of Nesterov and Todd (1997)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .base import Scalar, Scaling, SymmetricCone, checked_size
from .metric import Metric, Vector
from .nonnegative import soft_parts
from .triangle import smat, svec

Block = Float[Array, "order order"]


class CongruenceMetric(Metric):
    """The metric with root `V ↦ R V Rᵀ`, which never forms its matrix."""

    factor: Block
    inverse: Block

    def root(self, v: Vector) -> Vector:
        return svec(_congruence(self.factor, smat(v)))

    def root_t(self, v: Vector) -> Vector:
        return svec(_congruence(self.factor.T, smat(v)))

    def inverse_root(self, v: Vector) -> Vector:
        return svec(_congruence(self.inverse, smat(v)))

    def inverse_root_t(self, v: Vector) -> Vector:
        return svec(_congruence(self.inverse.T, smat(v)))

    def mv(self, v: Vector) -> Vector:
        return svec(_congruence(self.factor.T, _congruence(self.factor, smat(v))))


def _congruence(outer: Block, inner: Block) -> Block:
    return outer @ inner @ outer.T


class PSD(SymmetricCone):
    """The rows `svec(S)` of a positive semidefinite matrix of the given order."""

    order: int = eqx.field(static=True)

    def __init__(self, order: int):
        self.order = checked_size(order, "PSD's order", 1)

    def barrier(self, s: Vector) -> Scalar:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(smat(s)))))

    def interior_point(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.order)).astype(float)

    @property
    def dim(self) -> int:
        return self.order * (self.order + 1) // 2

    def degree(self) -> float:
        return float(self.order)

    def metric(self, s: Vector) -> Metric:
        lower = jnp.linalg.cholesky(smat(s))
        identity = jnp.eye(self.order, dtype=s.dtype)
        return CongruenceMetric(solve_triangular(lower, identity, lower=True), lower)

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        # With S = LLᵀ and LᵀZL = V Λ² Vᵀ, both S and Z are scaled to Λ.
        lower = jnp.linalg.cholesky(smat(s))
        half = lower.T @ jnp.linalg.cholesky(smat(z))
        squares, basis = jnp.linalg.eigh(half @ half.T, symmetrize_input=False)
        spectrum = jnp.sqrt(squares)
        root = jnp.sqrt(spectrum)[None, :]
        dual_basis = solve_triangular(lower, basis, lower=True, trans="T")
        metric = CongruenceMetric((dual_basis * root).T, lower @ basis / root)
        return Scaling(metric, svec(dual_basis @ dual_basis.T), spectrum)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        u, v = _scaled(scaling, ds, dz)
        mean = (scaling.local[:, None] + scaling.local[None, :]) / 2
        return scaling.metric.root_t(svec(u @ v / mean))

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        root = jnp.sqrt(scaling.local)
        both = jnp.stack(_scaled(scaling, ds, dz)) / jnp.outer(root, root)[None]
        return -jnp.min(jnp.linalg.eigvalsh(both))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        v = _congruence(jnp.linalg.cholesky(smat(s)).T, smat(z))
        across = jnp.eye(self.order, dtype=s.dtype) - v * (jnp.trace(v) / jnp.sum(v**2))
        return jnp.where(jnp.trace(v) > 0, jnp.sqrt(jnp.sum(across**2)), jnp.inf)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        spectrum, basis = jnp.linalg.eigh(smat(s - z))
        s, z = (svec(basis * part[None] @ basis.T) for part in soft_parts(spectrum, mu))
        return s, z


def _scaled(scaling: Scaling, ds: Vector, dz: Vector) -> tuple[Block, Block]:
    metric = scaling.metric
    assert isinstance(metric, CongruenceMetric)
    return _congruence(metric.factor, smat(ds)), _congruence(metric.inverse.T, smat(dz))
