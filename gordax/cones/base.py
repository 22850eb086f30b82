"""A cone and its dual, each of which gives the other: all that a solver asks of them.

What follows from a barrier alone is in `scaling.py` for the default solver's steps, in
`smoothing.py` for warm starts, and in `barrier_contact.py` for derivatives.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float

from ..shapes import Flag, Scalar
from . import barrier_contact
from .contact import Approach, Contact, NextPair
from .convex import ConvexSet, inverse_hessian, newton_inverse
from .factored import InverseMetric
from .metric import Metric, Vector, dot
from .scaling import BarrierPair, Scaling, barrier_misalignment, barrier_scaling
from .smoothing import proximal_point

_HOMOGENEITY_TOLERANCE = 1e-3
"""The relative error that the gradient of a user's barrier may show in that test."""


class Cone(ConvexSet):
    """A proper cone, given by a logarithmically homogeneous self-concordant barrier.

    A subclass needs `barrier` and `interior_point`. It may override any other method
    with a faster closed form. Its array fields are differentiable parameters.
    """

    _is_generic: ClassVar[bool] = True
    exact_step: ClassVar[bool] = False
    """Whether `step_limit` gives the exact distance to the boundary, so that no line search
    is needed."""

    def degree(self) -> Float[ArrayLike, ""]:
        """The barrier parameter `ν = −⟨∇F(s), s⟩`."""
        s = jnp.asarray(self.interior_point(), float)
        return -self.gradient(s) @ s

    def _degree_like(self, s: Vector) -> Scalar:
        return jnp.asarray(self.degree(), s.dtype)

    def valid(self) -> Bool[ArrayLike, ""]:
        if self._is_built_in:
            return super().valid()
        s = jnp.asarray(self.interior_point(), float)
        return super().valid() & self._is_homogeneous(s)

    def _is_homogeneous(self, s: Vector) -> Flag:
        """Whether `∇F(ts) = ∇F(s)/t`. Powers of two round nothing."""
        slope = self.gradient(s)
        change = jnp.linalg.norm(4 * self.gradient(4 * s) - slope)
        return change <= _HOMOGENEITY_TOLERANCE * jnp.linalg.norm(slope)

    def dual(self) -> "Cone":
        """The dual cone, whose barrier is `dual_barrier`."""
        return OwnDual(self) if "dual_barrier" in self._closed_forms else Dual(self)

    def dual_barrier(self, z: Vector) -> Scalar:
        """A barrier of the dual cone. It is `F*(−z)`, unless a subclass has another."""
        return self.conjugate(-z)

    def invert_gradient(self, y: Vector) -> Vector:
        s = jnp.asarray(self.interior_point(), y.dtype)
        gap = -dot(s, y) / self._degree_like(y)
        return newton_inverse(self, y, s / jnp.where(gap > 0, gap, jnp.nan))

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        """For each row, the `μ` that best fits `z = −μ∇F(s)`."""
        return jnp.full_like(s, dot(s, z) / self._degree_like(s))

    def _balance(self, sizes: Vector) -> Vector:
        """The base-2 logarithms of a diagonal map of the cone onto itself, which evens out
        rows of these logarithmic `sizes`. They are integers."""
        return jnp.zeros_like(sizes)

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        """The pair near `(s, z)` at which to linearise complementarity."""
        return barrier_contact.contact(self, s, z, approach)

    def _centring(
        self, contact: Contact, ds: Vector, dz: Vector, dmu: Vector
    ) -> Vector:
        """`z + μ∇F(s)` after a step from the contact, or an equation with the same roots."""
        return barrier_contact.centring(self, contact, ds, dz, dmu)

    def _nearer(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> NextPair:
        """The pair to linearise at next, given Newton's step to the end of the path, and
        whether that is worth another factorisation."""
        return barrier_contact.nearer(self, contact, ds, dz, approach)

    def _kink_rate(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        """One over a length of the step by which the pair may have passed a kink."""
        return barrier_contact.kink_rate(contact, ds, dz, approach)

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        """A primal-dual scaling that needs no conjugate barrier.

        `H = −½ ∇³F(s)[∇²F(s)⁻¹z]` maps `s` to `z`, and self-concordance makes it
        positive definite while `misalignment` is below 1. On the orthant it is `z/s`, and on
        the semidefinite cone it is the scaling of Helmberg, Kojima and Monteiro. A large
        or structured Hessian gets a secant update in its place.
        """
        return barrier_scaling(self, s, z)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's second-order term, as Dahl and Andersen (2022) generalise it."""
        pair: BarrierPair = scaling.local
        return self.third(pair.s, ds, pair.hessian.solve(dz)) / -2

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        """A number `ι` such that no step longer than `1/ι` stays inside."""
        pair: BarrierPair = scaling.local
        primal = -dot(scaling.centre, ds) / self._degree_like(ds)
        dual = -dot(pair.s, dz) / dot(pair.s, pair.z)
        return jnp.maximum(primal, dual)

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        """The distance from `−∇F(s)` to the ray of `z`, in the local norm at `s`.

        It is zero on the central path and infinite or NaN if `s` is outside. Below 1,
        Dikin's ellipsoid puts `z` inside the dual cone. `scaling` is from nearby.
        """
        pair: BarrierPair = scaling.local
        return barrier_misalignment(self, pair.hessian, s, z)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        """The pair on the central path at `mu` whose difference is about `s − z`.

        It minimises `½‖u − (s − z)‖² + μF(u)`, by damped Newton steps. Neither argument
        need be inside.
        """
        u = proximal_point(self, s, z, mu)
        return u, -mu * self.gradient(u)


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
    def _is_built_in(self) -> bool:
        return False


class Dual(_DualOf):
    """The rows `s` with `⟨s, z⟩ ≥ 0` for every `z` in `cone`.

    Its barrier is the convex conjugate of the barrier of `cone`. The default solver's steps
    never evaluate it: they exchange the roles of `s` and `z`, so they cost the same as for
    `cone` itself.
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

    def _balance(self, sizes: Vector) -> Vector:
        return self.cone._balance(sizes)

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        inner = self.cone._contact(z, s, approach.exchanged())
        metric = InverseMetric(inner.metric)
        pull = None if inner.pull is None else metric.mv(inner.pull / inner.weight)
        return Contact(inner.z, inner.s, metric, 1 / inner.weight, inner, pull)

    def _centring(
        self, contact: Contact, ds: Vector, dz: Vector, dmu: Vector
    ) -> Vector:
        return contact.metric.mv(
            contact.weight * self.cone._centring(contact.local, dz, ds, dmu)
        )

    def _nearer(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> NextPair:
        z, s, moves = self.cone._nearer(contact.local, dz, ds, approach.exchanged())
        return s, z, moves

    def _kink_rate(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        return self.cone._kink_rate(contact.local, dz, ds, approach.exchanged())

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
