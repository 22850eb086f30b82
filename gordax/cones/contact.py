"""Where a cone's complementarity is differentiated: on the central path, or at its end."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..trees import Flag, Scalar
from .metric import Metric, Vector

Next = tuple[Vector, Vector, Flag]
_SPREAD = 1e-2
"""An eigenvalue below this share of a cone's largest would spread its metric too far."""
_KINK = 0.6
"""A run leaves the two sides of a kink at about `eps` to this power of their size."""
_LEAST_PRODUCT = {32: 3e-6, 64: 2e-11}
"""The relative product of a pair at the end of the path, by the bits of the arithmetic. That
is the error of the derivative, and `eps` over it is what a factorisation loses."""


class Approach(eqx.Module):
    """Which pair is wanted. Each field is constant on a curved cone."""

    mu: Vector
    """Zero for the end of the path."""
    penalty: Vector
    """`k`, the size of `z` over that of `s`."""
    size: Vector
    """That of `s`."""
    tolerance: Vector
    """The share of that size by which a pair may be off."""

    def fitted(self, s: Vector, z: Vector) -> "Approach":
        """With the pair's own sizes, if it is on the boundary of both cones.

        Those of the rows' terms grow with the distance of the origin.
        """
        slack, dual = jnp.linalg.norm(s), jnp.linalg.norm(z)
        own = jnp.sum(s * z) < self.tolerance * slack * dual
        penalty = jnp.where(own, dual / slack, self.penalty)
        size = jnp.where(own, slack, self.size)
        return Approach(self.mu, penalty, size, self.tolerance)

    @property
    def kink(self) -> Vector:
        """A slack and a dual over `k` that are both below this are on a kink."""
        return float(jnp.finfo(self.size.dtype).eps) ** _KINK * self.size

    def exchanged(self) -> "Approach":
        """The same, with `s` and `z` in each other's place."""
        dual_size = self.penalty * self.size
        return Approach(self.mu, 1 / self.penalty, dual_size, self.tolerance)

    def product(self, spectrum: Float[Array, " rank"], weight: int) -> Scalar:
        """That of paired eigenvalues of `s` and `z/k`, which differ by `spectrum`.

        On the path it is `weight · μ/k`. At the end it is the least that the float
        type can use, since the metric spreads as its inverse.
        """
        sizes = jnp.abs(spectrum)
        nearest = jnp.maximum(jnp.min(sizes), _SPREAD * jnp.max(sizes)) + self.kink[0]
        limit = _LEAST_PRODUCT[jnp.finfo(spectrum.dtype).bits] * nearest**2
        return jnp.where(self.mu[0] > 0, weight * self.mu[0] / self.penalty[0], limit)


class Contact(eqx.Module):
    """A pair near which complementarity reads `dz + weight · metric ds = 0`."""

    s: Vector
    z: Vector
    metric: Metric
    weight: Vector
    local: Any = None
    """Whatever else the cone wants back."""
