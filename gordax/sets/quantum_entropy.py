"""The epigraph of von Neumann's negative entropy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..cones import ConvexSet, ImplicitMetric, Metric, Vector, checked_size, dot
from ..cones.logarithm import diagonalised, trace_entropy, trace_log
from ..cones.quantum_entropy import entropy_curvature, rotation
from ..cones.triangle import adjoint, entries, pack, packed_identity, unpack
from ..shapes import Scalar
from .scalar import invert_entropy


class _EntropyMetric(ImplicitMetric):
    """`‖weights · X‖² + ((t − ⟨slope, X⟩) / room)²`, with `X` in the eigenbasis."""

    basis: Metric
    weights: Vector
    slope: Vector
    room: Scalar

    def root(self, v: Vector) -> Vector:
        X = self.basis.root(v[:-1])
        return jnp.append(self.weights * X, (v[-1] - dot(self.slope, X)) / self.room)

    def inverse_root(self, v: Vector) -> Vector:
        X = v[:-1] / self.weights
        t = v[-1] * self.room + dot(self.slope, X)
        return jnp.append(self.basis.inverse_root(X), t)


class QuantumEntropyEpigraph(ConvexSet):
    """Rows `(svec(X), t)` with `tr X ln X ≤ t`; with `complex=True`, `(hvec(X), t)`."""

    order: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)

    def __init__(self, order: int, complex: bool = False):
        self.order = checked_size(order, "QuantumEntropyEpigraph's order", 1)
        self.complex = bool(complex)

    def barrier(self, s: Vector) -> Scalar:
        X, _ = diagonalised(unpack(s[:-1], self.complex))
        return -jnp.log(s[-1] - trace_entropy(X)) - trace_log(X)

    def interior_point(self) -> np.ndarray:
        return np.r_[packed_identity(self.order, self.complex), 1]

    def degree(self) -> float:
        return self.order + 1.0

    def metric(self, s: Vector) -> Metric:
        x, basis = jnp.linalg.eigh(unpack(s[:-1], self.complex))
        i, j = entries(self.order, self.complex)
        room = s[-1] - dot(x, jnp.log(x))
        weights = jnp.sqrt(entropy_curvature(x, room))[i, j]
        slope = jnp.where(i == j, jnp.log(x)[i] + 1, 0)
        return _EntropyMetric(rotation(basis), weights, slope, room)

    def invert_gradient(self, y: Vector) -> Vector:
        spectrum, basis = jnp.linalg.eigh(unpack(y[:-1], self.complex))
        x = invert_entropy(spectrum, -y[-1])
        X = pack(basis * x[None, :] @ adjoint(basis))
        return jnp.append(X, dot(x, jnp.log(x)) - 1 / y[-1])
