"""What the self-dual cones share."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .base import Cone, Scaling
from .contact import Approach, Contact, Next
from .metric import Vector

_UNEVEN = 4
"""Rows within this power of two of each other need no balancing."""


def coarse(exponent: Array) -> Array:
    """A base-2 exponent, rounded toward zero to a multiple of the least that matters."""
    return _UNEVEN * jnp.trunc(jnp.where(jnp.isfinite(exponent), exponent, 0) / _UNEVEN)


class SymmetricCone(Cone):
    """A self-dual cone with a self-scaled barrier, whose gradient is its own inverse."""

    exact_step: ClassVar[bool] = True

    def invert_gradient(self, y: Vector) -> Vector:
        return -self.gradient(-y)

    @abc.abstractmethod
    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        """The pair of `approach` with `s − z/k = v`, and its scaling.

        Both come from the eigenvalues of `v`, which do not cancel near the boundary.
        """

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        s, z, scaling = self._central(s - z / approach.penalty, approach)
        return Contact(s, z, scaling.metric, jnp.ones_like(s), scaling)

    def _centring(self, at: Contact, ds: Vector, dz: Vector, dmu: Vector) -> Vector:
        # In Jordan's product the equation is quadratic, and has no pole at the boundary.
        linear = dz + at.metric.mv(ds) - dmu * at.local.centre
        return linear + self.correction(at.local, ds, dz)

    def _nearer(self, at: Contact, ds: Vector, dz: Vector, approach: Approach) -> Next:
        turn = jnp.abs(ds - dz / approach.penalty) / approach.size
        moves = jnp.any(turn > approach.tolerance)
        return at.s + ds, at.z + dz, moves
