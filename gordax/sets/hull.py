"""The conic hull of a set, which lets sets share the machinery of cones."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float

from ..cones import Cone, ConvexSet, Metric, Product, Scaling, Vector, dot
from ..cones.factored import ArrowMetric, prepend
from ..shapes import Flag, Scalar

_GENERAL_DEGREE = 4
"""`κ/θ`, for a `θ`-barrier `Φ` of a user's."""
_GENERAL_EXCESS = 2.7
"""The hull's third derivative is then at most this multiple of what self-concordance allows:
maximise it over the bounds on `Φ′` and `Φ‴`, at the worst `θ = 1`."""


class Hull(Cone):
    """Rows `(ρ, u)` with `u/ρ` in a set, and the barrier `Φ(u/ρ) − κ ln ρ`.

    Where `ρ` is held fixed, its central path is that of `Φ`. For the built-in sets,
    `κ = θ + 1` gives a known self-concordant barrier.
    """

    base: ConvexSet

    def barrier(self, s: Vector) -> Scalar:
        degree = jnp.asarray(self.degree(), s.dtype)
        return self.base.barrier(s[1:] / s[0]) - degree * jnp.log(s[0])

    def interior_point(self) -> Vector:
        point = jnp.asarray(self.base.interior_point(), float)
        return prepend(jnp.ones((), point.dtype), point)

    @property
    def dim(self) -> int:
        return self.base.dim + 1

    def contains(self, s: Vector) -> Flag:
        return (s[0] > 0) & self.base.contains(s[1:] / s[0])

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.base.valid()

    def degree(self) -> Float[ArrayLike, ""]:
        theta = self.base.degree()
        return theta + 1 if self.base._is_built_in else _GENERAL_DEGREE * theta

    def metric(self, s: Vector) -> Metric:
        if "metric" not in self.base._closed_forms:
            return super().metric(s)
        u = s[1:] / s[0]
        inner = self.base.metric(u)
        slope = inner.inverse_root_t(self.base.gradient(u))
        degree = jnp.asarray(self.degree(), s.dtype)
        corner = jnp.sqrt(degree - dot(slope, slope)) / s[0]
        weights = jnp.full_like(u, 1 / s[0])
        return ArrowMetric(corner, weights, inner.root(u) + slope, inner)

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        excess = 1 if self.base._is_built_in else _GENERAL_EXCESS
        return excess * super().misalignment(scaling, s, z)


def added_rows(cone: Cone) -> int:
    """How many rows in front of a set's own: the one of `ρ` for a hull, or else none."""
    return 1 if isinstance(cone, Hull) else 0


def added_degree(cone: Cone) -> Float[ArrayLike, ""]:
    """`κ − θ` for a hull, and zero for any other cone."""
    if not isinstance(cone, Hull):
        return 0.0
    return jnp.subtract(cone.degree(), cone.base.degree())


def set_degree(cones: Product, degree: Scalar) -> Scalar:
    """The sets' own barrier parameter `θ`, given that of their hulls."""
    added = cones.join(lambda cone: jnp.asarray(added_degree(cone), degree.dtype))
    return degree - jnp.sum(added)
