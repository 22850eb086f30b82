"""The barrier `Φ` of a program's rows, with each hull cut back to its set.

The first row of a hull is a constant `ρ`, which only records how the program was scaled.
It has no part in `Φ`, and neither has a row that is switched off.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...cones import ArrowMetric, Cone, Metric, ProductMetric, Vector, dot, prepend
from ...cones.convex import ConvexSet, newton_inverse
from ...presolve.program import Program
from ...sets.hull import Hull, added_degree
from ...trees import Rows, Scalar

# Near the path, the proximity bounds the steps that Newton's method needs.
_NEWTON_STEPS = 12


def _cut(cone: Cone, s: Vector) -> tuple[ConvexSet, Vector, Scalar | float]:
    """The set, its own rows, and the factor by which those were scaled."""
    return (cone.base, s[1:] / s[0], s[0]) if isinstance(cone, Hull) else (cone, s, 1.0)


def moving(program: Program) -> Bool[Array, " rows"]:
    """Which rows `Φ` depends on."""
    cones = program.cones
    kept = cones.join(lambda cone: jnp.arange(cone.dim) >= isinstance(cone, Hull))
    return kept & program.row_mask


def centre(program: Program) -> Rows:
    """The sets' own interior points. An orthant row keeps any room that it has."""

    def one(cone: Cone, h: Vector) -> Vector:
        s = jnp.asarray(cone.interior_point(), h.dtype)
        return s * h[0] if isinstance(cone, Hull) else s

    s = program.cones.join(one, program.h)
    orthant = jnp.arange(s.size) < program.cones.orthant
    return jnp.where(orthant, jnp.maximum(program.h, s), s)


def gradient(program: Program, s: Rows) -> Rows:
    def one(cone: Cone, s: Vector) -> Vector:
        base, u, unit = _cut(cone, s)
        return jnp.pad(base.gradient(u) / unit, (s.size - u.size, 0))

    return program.masked(program.cones.join(one, s))


def metric(program: Program, s: Rows) -> ProductMetric:
    def one(cone: Cone, s: Vector) -> Metric:
        base, u, unit = _cut(cone, s)
        if base is cone:
            return cone.metric(s)
        weights = jnp.full_like(u, 1 / unit)
        return ArrowMetric(weights[0], weights, 0 * weights, base.metric(u))

    return ProductMetric(program.cones, program.cones.map(one, s), None)


def proximity(program: Program, s: Rows, v: Rows) -> tuple[Scalar, Rows]:
    """`Φ(s) + Φ*(v) − ⟨v, s⟩`, or +inf outside; and the shadow `∇Φ*(v)`."""

    def one(cone: Cone, s: Vector, v: Vector) -> tuple[Scalar, Vector]:
        base, u, unit = _cut(cone, s)
        y = unit * v[s.size - u.size :]
        if base._searches:
            shadow = newton_inverse(base, y, u, _NEWTON_STEPS)
        else:
            shadow = jax.lax.optimization_barrier(base.invert_gradient(y))
        both = jnp.stack([u, shadow])
        values = jax.vmap(base.barrier)(both)
        inside = jax.vmap(base.contains)(both)
        excess = values[0] - values[1] + jnp.sum(y * (shadow - u))
        shadow = shadow if base is cone else prepend(s[0], unit * shadow)
        return jnp.where(jnp.all(inside), excess, jnp.inf), shadow

    parts = program.cones.map(one, s, jnp.where(program.row_mask, v, -1))
    total = jnp.asarray(sum(jnp.sum(excess) for excess, _ in parts))
    shadow = jnp.concatenate([shadow.ravel() for _, shadow in parts])
    return jnp.where(jnp.isnan(total), jnp.inf, total), shadow


def with_support(program: Program, z: Rows, shadow: Rows, mu: Scalar) -> Rows:
    """The dual `z`, with a bound on each set's support function in its hull's first row.

    For `z = −μ∇Φ(shadow)`, no point `u` of the set has `⟨z, shadow − u⟩ > μθ`.
    """

    def one(cone: Cone, z: Vector, shadow: Vector) -> Vector:
        if not isinstance(cone, Hull):
            return z
        bound = mu * jnp.asarray(cone.base.degree(), z.dtype) - dot(z[1:], shadow[1:])
        return prepend(bound / shadow[0], z[1:])

    return program.cones.join(one, z, shadow)


def hull_margin(program: Program) -> Rows:
    """What a central dual of the hulls adds to `with_support`, for each unit of `μ`."""
    is_moving = moving(program)
    h = program.h
    added = program.cones.join(lambda cone, h: jnp.full_like(h, added_degree(cone)), h)
    return jnp.where(is_moving, 0, added / h)
