"""The nonnegative orthant."""

import jax.numpy as jnp
import numpy as np

from ..reductions import reduce_together
from ..shapes import Flag, Scalar
from .contact import Approach, Contact, NextPair
from .convex import size_field
from .metric import Columns, Metric, Vector
from .scaling import Scaling
from .symmetric import SymmetricCone

_NOISE = 8
"""A slack or a dual within this many `eps` of its size has no sign."""


class DiagonalMetric(Metric):
    diagonal: Vector

    def root(self, v: Vector) -> Vector:
        return jnp.sqrt(self.diagonal) * v

    def _roots(self, columns: Columns) -> Columns:
        return jnp.sqrt(self.diagonal)[:, None] * columns

    def inverse_root(self, v: Vector) -> Vector:
        return v / jnp.sqrt(self.diagonal)

    root_t = root
    inverse_root_t = inverse_root

    def mv(self, v: Vector) -> Vector:
        return self.diagonal * v

    def solve(self, v: Vector) -> Vector:
        return v / self.diagonal


class Nonnegative(SymmetricCone):
    """`n` rows with `s ≥ 0`."""

    n: int = size_field("Nonnegative's n", 0)

    def barrier(self, s: Vector) -> Scalar:
        return -jnp.sum(jnp.log(s))

    def interior_point(self) -> np.ndarray:
        return np.ones(self.n)

    @property
    def dim(self) -> int:
        return self.n

    def contains(self, s: Vector) -> Flag:
        return jnp.all(s > 0)

    def degree(self) -> float:
        return float(self.n)

    def metric(self, s: Vector) -> Metric:
        return DiagonalMetric(1 / s**2)

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        return s * z

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        return Scaling(DiagonalMetric(z / s), centre=1 / s, local=1 / z)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        return ds * dz * scaling.centre

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        shrink = jnp.maximum(-ds * scaling.centre, -dz * scaling.local)
        _, (largest,) = reduce_together([], [shrink])
        return largest

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        # Each row is a cone of its own, and a half-line has only one direction.
        return jnp.zeros((), s.dtype)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        return soft_parts(s - z, mu)

    def _spectrum(self, v: Vector) -> Vector:
        return v

    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        # In units of the pair's own size, whose square may overflow.
        mu = approach.mu
        k = approach.penalty
        size = abs(v) + approach.kink
        size = jnp.maximum(size, jnp.sqrt(mu / k))
        info = jnp.finfo(v.dtype)
        share = jnp.maximum(mu / k / size / size, info.tiny**0.5)
        share = jnp.where(mu > 0, share, info.eps**2)
        unit_s, unit_z = soft_parts(v / size, share)
        s = size * unit_s
        z = k * (size * unit_z)
        return s, z, self.scaling(s, z)

    def _nearer(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> NextPair:
        # Only the signs count, and a half-line does not turn.
        return (
            contact.s + ds,
            contact.z + dz,
            jnp.any(_crossings(contact, ds, dz, approach) > 1),
        )

    def _kink_rate(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        """One over the step at which a slack or a dual first turns clearly negative."""
        return jnp.max(_crossings(contact, ds, dz, approach), initial=0)


def _crossings(contact: Contact, ds: Vector, dz: Vector, approach: Approach) -> Vector:
    """For each row, the multiple of its slack or dual that the step takes away."""
    noise = _NOISE * jnp.finfo(ds.dtype).eps * approach.size
    return jnp.maximum(
        -ds / (contact.s + noise), -dz / (contact.z + noise * approach.penalty)
    )


def soft_parts(v: Vector, mu: Scalar | Vector) -> tuple[Vector, Vector]:
    """The positive numbers with difference `v` and product `mu`."""
    large = (jnp.abs(v) + jnp.sqrt(v**2 + 4 * mu)) / 2
    return jnp.where(v > 0, large, mu / large), jnp.where(v > 0, mu / large, large)
