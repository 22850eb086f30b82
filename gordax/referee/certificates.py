"""Whether a point proves that the problem is infeasible, or has a ray of descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..program import Point, Program, Residual
from ..sizes import Sizes
from ..trees import reduce_together
from . import tolerances

Scalar = Float[Array, ""]


class Certificates(NamedTuple):
    """Each defect is infinite unless its margin is beyond all rounding."""

    farkas: Scalar
    """The worst entry of `Aᵀy + Gᵀz`, over the margin or its own terms if they are more."""
    farkas_margin: Scalar
    """`−(bᵀy + hᵀz)`."""
    ray: Scalar
    """Likewise for `Px`, `Ax` and `Gx + s`."""
    ray_margin: Scalar
    """`−cᵀx`."""
    size: Scalar
    """The largest entry of `x`."""


def certificates(
    program: Program, point: Point, r: Residual, terms: Sizes, curvature: Array
) -> Certificates:
    """Weigh a point as either certificate.

    Where rows force each other tight, `z` may grow along a direction with `Gᵀz = 0`
    and `hᵀz = 0`, until rounding alone makes a margin. So a margin must exceed what the
    defects and their rounding could explain at the other half of the same point.
    """
    eps, (x, y, z) = program.eps, (point.x, point.y, point.z)
    defects = (
        r.dual - r.Px - program.c,
        r.equality + program.b,
        program.masked(r.cone + program.h),
    )
    sides = [program.c * x, program.b * y, program.h * z]
    doubts = [
        (jnp.abs(defect) + eps * size) * jnp.minimum(jnp.abs(other), 1)
        for defect, size, other in zip(defects, terms, (x, y, z), strict=True)
    ]
    sums, (size,) = reduce_together([*sides, *map(jnp.abs, sides), *doubts], [abs(x)])
    cx, by, hz, cx_size, by_size, hz_size, x_doubt, y_doubt, z_doubt = sums
    parts = zip(defects, terms, (by + hz, cx, cx), strict=True)
    _, (pull, equality, cone) = reduce_together(
        [], [jnp.abs(v) / jnp.maximum(own, -margin) for v, own, margin in parts]
    )

    def ratio(defect: Scalar, margin: Scalar, terms: Scalar, doubt: Scalar) -> Scalar:
        least = jnp.maximum(tolerances.CLEAR * eps * terms, tolerances.PROOF * doubt)
        return jnp.where(margin > least, defect, jnp.inf)

    bend = _bend(program, curvature, x, r.Px, cx, size) / -cx
    rows = jnp.maximum(jnp.maximum(equality, cone), bend)
    return Certificates(
        farkas=ratio(pull, -by - hz, by_size + hz_size, x_doubt),
        farkas_margin=-by - hz,
        ray=ratio(rows, -cx, cx_size, y_doubt + z_doubt),
        ray_margin=-cx,
        size=size,
    )


def _bend(
    program: Program, curvature: Array, x: Array, Px: Array, cx: Scalar, size: Scalar
) -> Scalar:
    """The defect of `Px = 0`."""
    if program.P is None:
        return jnp.zeros_like(cx)
    eps = program.eps
    (xPx, energy), (top,) = reduce_together([x * Px, curvature * x**2], [jnp.abs(Px)])
    # A weight that is merely small has no ray: x must be flat by that weight's measure.
    own = jnp.sqrt(curvature) * jnp.sqrt(energy + curvature * size**2)
    flat = jnp.all(jnp.abs(Px) <= tolerances.flatness(eps) ** 0.5 * own)
    # Along a diverging x, Px falls only as the root of the other errors, until rounding
    # stops it. The curvature xᵀPx falls as fast as they do, and bounds Px.
    bend = jnp.minimum(top, jnp.abs(xPx / cx) / tolerances.flatness(eps) ** 0.5)
    return jnp.where(flat, bend, jnp.inf)
