"""The dual of any cone."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .base import Cone, Scalar, Scaling
from .contact import Approach, Contact
from .convex import inverse_hessian
from .factored import InverseMetric
from .metric import Metric, Vector


class _DualOf(Cone):
    cone: Cone

    def __check_init__(self) -> None:
        if not isinstance(self.cone, Cone):
            raise ValueError(
                f"Dual needs a cone such as gordax.Exponential(), but got {self.cone!r}."
            )

    def interior_point(self) -> Vector:
        return -self.cone.gradient(jnp.asarray(self.cone.interior_point(), float))

    @property
    def dim(self) -> int:
        return self.cone.dim

    def dual(self) -> Cone:
        return self.cone


class OwnDual(_DualOf):
    """The dual of a cone that brings its own `dual_barrier`."""

    def barrier(self, s: Vector) -> Scalar:
        return self.cone.dual_barrier(s)

    @property
    def _proven(self) -> bool:
        return False


class Dual(_DualOf):
    """The rows `s` with `⟨s, z⟩ ≥ 0` for every `z` in `cone`.

    Its barrier is the conjugate of the cone's. The default solver's steps never need
    that: they exchange the roles of `s` and `z`, and cost what the cone's own do.
    """

    cone: Cone

    @property
    def exact_step(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.cone.exact_step

    def barrier(self, s: Vector) -> Scalar:
        z = self._shadow(s)
        value = -self._degree_like(s) - self.cone.barrier(z)
        return jnp.where(self.cone.contains(z), value, jnp.inf)

    def _shadow(self, s: Vector) -> Vector:
        """The point of `cone` at which its barrier's gradient is `−s`."""
        return self.cone.conjugate_gradient(-s)

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.cone.valid()

    def degree(self) -> Float[ArrayLike, ""]:
        return self.cone.degree()

    def gradient(self, s: Vector) -> Vector:
        return -self._shadow(s)

    def hessian(self, s: Vector, v: Vector) -> Vector:
        return inverse_hessian(self.cone, self._shadow(s), v)

    def metric(self, s: Vector) -> Metric:
        return InverseMetric(self.cone.metric(self._shadow(s)))

    def invert_gradient(self, y: Vector) -> Vector:
        return jnp.where(self.cone.contains(-y), -self.cone.gradient(-y), jnp.nan)

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        return self.cone.local_gap(z, s)

    def _contact(self, s: Vector, z: Vector, aim: Approach) -> Contact:
        inner = self.cone._contact(z, s, aim.exchanged())
        metric = InverseMetric(inner.metric)
        return Contact(inner.z, inner.s, metric, 1 / inner.weight, inner)

    def _centring(self, at: Contact, ds: Vector, dz: Vector, dmu: Vector) -> Vector:
        return at.metric.mv(at.weight * self.cone._centring(at.local, dz, ds, dmu))

    def _nearer(
        self, at: Contact, ds: Vector, dz: Vector, aim: Approach
    ) -> tuple[Vector, Vector, Bool[Array, ""]]:
        z, s, moves = self.cone._nearer(at.local, dz, ds, aim.exchanged())
        return s, z, moves

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        inner = self.cone.scaling(z, s)
        centre = inner.metric.solve(inner.centre)
        return Scaling(InverseMetric(inner.metric), centre, inner)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        return scaling.metric.mv(self.cone.correction(scaling.local, dz, ds))

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        return self.cone.step_limit(scaling.local, dz, ds)

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        return self.cone.misalignment(scaling.local, z, s)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        z, s = self.cone.smoothed(z, s, mu)
        return s, z
