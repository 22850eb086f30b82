"""The barrier `Φ` of a program's rows, with each hull cut back to its set.

The first row of a hull is a constant `ρ`, which only records how the program was scaled.
It has no part in `Φ`, and neither has a row that is switched off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...cones import ArrowMetric, Cone, Metric, ProductMetric, Vector, dot, prepend
from ...cones.convex import ConvexSet, newton_inverse
from ...presolve import Program
from ...sets.hull import Hull, added_degree, added_rows
from ...shapes import Rows, Scalar

_SHADOW_NEWTON_STEPS = 12
"""Near the path, the proximity bounds the steps that Newton's method needs for `∇Φ*`."""


class _Section(NamedTuple):
    """A hull's slack as a point of its set. Any other cone is its own set."""

    base: ConvexSet
    u: Vector
    rho: Scalar | float
    """The factor by which the set's rows were scaled."""

    @staticmethod
    def of(cone: Cone, s: Vector) -> "_Section":
        if isinstance(cone, Hull):
            return _Section(cone.base, s[1:] / s[0], s[0])
        return _Section(cone, s, 1.0)


def barrier_rows(program: Program) -> Bool[Array, " rows"]:
    """Which rows `Φ` depends on."""
    of_sets = program.cones.join(lambda cone: jnp.arange(cone.dim) >= added_rows(cone))
    return of_sets & program.row_mask


def centre(program: Program) -> Rows:
    """The sets' own interior points. An orthant row keeps any room that it has."""

    def of_cone(cone: Cone, h: Vector) -> Vector:
        s = jnp.asarray(cone.interior_point(), h.dtype)
        return s * h[0] if isinstance(cone, Hull) else s

    s = program.cones.join(of_cone, program.h)
    return jnp.where(program.flat_rows, jnp.maximum(program.h, s), s)


def gradient(program: Program, s: Rows) -> Rows:
    """`∇Φ(s)`."""

    def of_cone(cone: Cone, s: Vector) -> Vector:
        base, u, rho = _Section.of(cone, s)
        return jnp.pad(base.gradient(u) / rho, (added_rows(cone), 0))

    return program.masked(program.cones.join(of_cone, s))


def metric(program: Program, s: Rows) -> ProductMetric:
    """`∇²Φ(s)`, with a weight on each `ρ` that keeps it definite."""

    def of_cone(cone: Cone, s: Vector) -> Metric:
        if not isinstance(cone, Hull):
            return cone.metric(s)
        base, u, rho = _Section.of(cone, s)
        weights = jnp.full_like(u, 1 / rho)
        return ArrowMetric(weights[0], weights, jnp.zeros_like(u), base.metric(u))

    return ProductMetric(program.cones, program.cones.map(of_cone, s), None)


def proximity(program: Program, s: Rows, v: Rows) -> tuple[Scalar, Rows]:
    """`Ω = Φ(s) + Φ*(v) − ⟨v, s⟩`, or +inf outside; and the shadow `∇Φ*(v)`.

    This is Karimi and Tunçel (2018), (33).
    """
    parts = program.cones.map(_cone_proximity, s, jnp.where(program.row_mask, v, -1))
    total = jnp.asarray(sum(jnp.sum(omega) for omega, _ in parts))
    shadow = jnp.concatenate([shadow.ravel() for _, shadow in parts])
    return jnp.where(jnp.isnan(total), jnp.inf, total), shadow


def _cone_proximity(cone: Cone, s: Vector, v: Vector) -> tuple[Scalar, Vector]:
    base, u, rho = _Section.of(cone, s)
    y = rho * v[added_rows(cone) :]
    if base._inverts_by_newton:
        shadow = newton_inverse(base, y, u, _SHADOW_NEWTON_STEPS)
    else:
        shadow = jax.lax.optimization_barrier(base.invert_gradient(y))
    both = jnp.stack([u, shadow])
    barriers = jax.vmap(base.barrier)(both)
    is_inside = jnp.all(jax.vmap(base.contains)(both))
    omega = barriers[0] - barriers[1] + jnp.sum(y * (shadow - u))
    if isinstance(cone, Hull):
        shadow = prepend(s[0], rho * shadow)
    return jnp.where(is_inside, omega, jnp.inf), shadow


def with_support(program: Program, z: Rows, shadow: Rows, mu: Scalar) -> Rows:
    """The dual `z`, with a bound on each set's support function in its hull's first row.

    For `z = −μ∇Φ(shadow)`, no point `u` of the set has `⟨z, shadow − u⟩ > μθ`: Karimi and
    Tunçel (2018), (29).
    """

    def of_cone(cone: Cone, z: Vector, shadow: Vector) -> Vector:
        if not isinstance(cone, Hull):
            return z
        bound = mu * jnp.asarray(cone.base.degree(), z.dtype) - dot(z[1:], shadow[1:])
        return prepend(bound / shadow[0], z[1:])

    return program.cones.join(of_cone, z, shadow)


def hull_margin(program: Program) -> Rows:
    """What a central dual of the hulls adds to `with_support`, for each unit of `μ`."""
    h = program.h
    added = program.cones.join(lambda cone, h: jnp.full_like(h, added_degree(cone)), h)
    return jnp.where(barrier_rows(program), 0, added / h)
