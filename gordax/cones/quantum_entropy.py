"""The epigraph of the perspective of von Neumann's negative entropy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..shapes import Scalar
from .convex import checked_size
from .epigraph import Epigraph, EpigraphMetric
from .factored import ArrowMetric, prepend
from .logarithm import diagonalised, first_differences, trace_entropy, trace_log
from .metric import Metric, Vector
from .psd import CongruenceMetric
from .triangle import Block, adjoint, entries, pack, packed_identity, unpack


class QuantumEntropy(Epigraph):
    """Rows `(t, u, X)` with `tr X ln(X/u) ≤ t`, for `u > 0` and `X ≻ 0`.

    Fix `u = 1` to bound the entropy `−tr X ln X` from below by `−t`.

    Args:
        order: The order of `X`.
        complex: Whether `X` is Hermitian and given by `hvec`, not by `svec`.
    """

    order: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)

    def __init__(self, order: int, complex: bool = False):
        self.order = checked_size(order, "QuantumEntropy's order", 1)
        self.complex = bool(complex)

    def terms(self, w: Vector) -> tuple[Scalar, Scalar]:
        X, _ = diagonalised(unpack(w[1:], self.complex))
        log_u = jnp.log(w[0])
        value = trace_entropy(X) - jnp.real(jnp.trace(X)) * log_u
        return value, -trace_log(X) - log_u

    def interior_point(self) -> np.ndarray:
        # Near the point with s = −∇F(s), whose room is about 1.2.
        t = 1.2 - self.order * 0.8 * np.log(1.3 / 0.8)
        return np.r_[t, 1.3, 0.8 * packed_identity(self.order, self.complex)]

    def degree(self) -> float:
        return self.order + 2.0

    def metric(self, s: Vector) -> Metric:
        u = s[1]
        x, basis = jnp.linalg.eigh(unpack(s[2:], self.complex))
        slope = pack(basis * (jnp.log(x / u) + 1)[None, :] @ adjoint(basis))
        normal, room = self._normal(s, prepend(-jnp.sum(x) / u, slope))
        i, j = entries(self.order, self.complex)
        share = x / (room + x)
        arrow = ArrowMetric(
            corner=jnp.sqrt(1 + jnp.sum(share)) / u,
            weights=jnp.sqrt(entropy_curvature(x, room))[i, j],
            lean=jnp.where(i == j, (x * share / u)[i], 0),
            basis=rotation(basis),
        )
        return EpigraphMetric(normal, arrow)


def entropy_curvature(spectrum: Vector, room: Scalar) -> Float[Array, "order order"]:
    """The Hessian of `tr(X ln X) / room − ln det X`, entry by entry in the eigenbasis."""
    return first_differences(spectrum) / room + jnp.outer(1 / spectrum, 1 / spectrum)


def rotation(basis: Block) -> Metric:
    """The isometry that takes a packed matrix into a unitary basis."""
    return CongruenceMetric(adjoint(basis), basis)
