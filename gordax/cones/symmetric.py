"""What the self-dual cones share."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..shapes import Scalar
from .base import Cone
from .contact import KINK_REACH, Approach, Contact, NextPair, Spectrum
from .metric import Vector
from .scaling import Scaling

_UNEVEN = 4
"""Rows within this power of two of each other need no balancing."""


def coarse(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A base-2 exponent, rounded toward zero to a multiple of the least that matters."""
    return _UNEVEN * jnp.trunc(jnp.where(jnp.isfinite(exponent), exponent, 0) / _UNEVEN)


class SymmetricCone(Cone):
    """A self-dual cone with a self-scaled barrier, whose gradient is its own inverse."""

    exact_step: ClassVar[bool] = True

    def invert_gradient(self, y: Vector) -> Vector:
        return -self.gradient(-y)

    @abc.abstractmethod
    def _spectrum(self, v: Vector) -> Spectrum:
        """The eigenvalues, in a fixed order of size."""

    @abc.abstractmethod
    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        """The pair of `approach` with `s − z/k = v`, and its scaling.

        Both come from the eigenvalues of `v`, which do not cancel near the boundary.
        """

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        difference = s - z / approach.penalty
        s, z, scaling = self._central(difference, approach)
        return Contact(s, z, scaling.metric, jnp.ones_like(s), (scaling, difference))

    def _centring(
        self, contact: Contact, ds: Vector, dz: Vector, dmu: Vector
    ) -> Vector:
        # In Jordan's product the equation is quadratic, and has no pole at the boundary.
        scaling, _ = contact.local
        linear = dz + contact.metric.mv(ds) - dmu * scaling.centre
        return linear + self.correction(scaling, ds, dz)

    def _nearer(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> NextPair:
        """Another guess is due if the pair has turned, or an eigenvalue has changed sides."""
        _, before = contact.local
        s = contact.s + ds
        z = contact.z + dz
        after = s - z / approach.penalty
        allowed = approach.tolerance * approach.size
        has_turned = jnp.any(jnp.abs(after - before) > allowed)
        old, new = jax.vmap(self._spectrum)(jnp.stack([before, after]))
        has_crossed = ((old > 0) != (new > 0)) & (jnp.abs(new) > approach.kink[0])
        return s, z, has_turned | jnp.any(has_crossed)

    def _kink_rate(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        # No eigenvalue moves by more than the norm of the step.
        spectrum = self._spectrum(contact.s - contact.z / approach.penalty)
        change = jnp.linalg.norm(ds - dz / approach.penalty)
        return change / (KINK_REACH * jnp.min(jnp.abs(spectrum)) + approach.kink[0])
