"""When a point is a solution, and when it is a certificate that there is none."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..matrices import diagonal
from ..program import Point, Program, Residual
from ..solution import Progress
from ..trees import largest, reduce_together
from .base import Scalar, Task


class Accuracy(eqx.Module):
    """What `accuracy` finds out about a point."""

    primal: Scalar
    """The error of the primal equations, as a multiple of its tolerance."""
    dual: Scalar
    """That of the dual equation."""
    error: Scalar
    """The worst of those two and of the objective's error."""
    size: Scalar
    """The largest entry of `x`."""
    primal_tolerance: Scalar
    dual_tolerance: Scalar
    objective: Scalar
    gap: Scalar
    """`sᵀz`."""
    rounding: Scalar
    """How much rounding the data could move the gap."""
    farkas: Scalar
    """`‖Aᵀy + Gᵀz‖ / −(bᵀy + hᵀz)`. No feasible `x` is shorter than its reciprocal."""
    farkas_margin: Scalar
    ray: Scalar
    """`‖(Px, Ax, Gx + s)‖ / −cᵀx`."""
    ray_margin: Scalar

    def progress(self, task: Task, decrement: Scalar, length: Scalar) -> Progress:
        tolerance = jnp.maximum(task.rtol, task.atol)
        primal, dual = self.primal * tolerance, self.dual * tolerance
        return Progress(self.objective, self.gap, primal, dual, decrement, length)


def accuracy(task: Task, program: Program, point: Point, r: Residual) -> Accuracy:
    """Measure the residuals, the objective's error, and both kinds of certificate.

    `atol` holds both in the user's units and in the scaled ones, so that neither tiny
    data nor one huge bound can make it lax.
    """
    x, y, z, s, c, b, h = (
        point.x,
        point.y,
        point.z,
        point.s,
        program.c,
        program.b,
        program.h,
    )
    eps, scale = program.eps, task.scale
    rtol, primal_atol = (
        jnp.maximum(task.rtol, eps),
        task.atol / jnp.maximum(scale.size, 1),
    )
    size = largest(x)
    primal_tolerance = primal_atol + rtol * size

    terms = [c * x, b * y, h * z]
    sums = [*terms, *map(jnp.abs, terms), x * r.Px, s * z]
    sums += [x * r.dual, y * r.equality, z * r.cone]
    tops = [
        r.equality / (primal_tolerance + rtol * jnp.abs(b)),
        r.cone / (primal_tolerance + rtol * jnp.abs(h)),
        *(r.dual, c, r.Px, y, z),
        *(r.dual - r.Px - c, r.equality + b, program.masked(r.cone + h)),
    ]
    sums, tops = reduce_together(sums, [jnp.abs(v) for v in tops])
    cx, by, hz, cx_size, by_size, hz_size, xPx, gap, x_drift, y_drift, z_drift = sums
    equality, cone, dual, c_top, Px_top, y_top, z_top, pull, Ax_top, Gx_top = tops

    dual_tolerance = task.atol * jnp.minimum(1, scale.cost * scale.size)
    dual_tolerance += rtol * jnp.maximum(c_top, Px_top) + 4 * eps * (y_top + z_top)
    value = xPx / 2 + cx
    objective = value + program.offset
    gap_tolerance = task.atol * jnp.minimum(1, scale.cost) + 8 * eps * (xPx + cx_size)
    gap_tolerance += rtol * jnp.minimum(jnp.abs(value), jnp.abs(objective))
    doubt = (gap + jnp.abs(x_drift) + jnp.abs(y_drift + z_drift)) / gap_tolerance
    primal, dual = jnp.maximum(equality, cone), dual / dual_tolerance

    def certificate(
        defect: Scalar, margin: Scalar, size: Scalar
    ) -> tuple[Scalar, Scalar]:
        return jnp.where(margin > 100 * eps * size, defect / margin, jnp.inf), margin

    # Along a diverging x, Px falls only as the root of the other errors, until rounding
    # stops it. The curvature xᵀPx falls as fast as they do, and bounds Px.
    bend = jnp.minimum(Px_top, eps ** (-1 / 6) * jnp.abs(xPx / cx))
    if program.P is not None:
        # A P that is merely small beside c has no ray: x must be flat by P's own measure.
        flat = eps ** (1 / 3) * largest(diagonal(program.P)) * size**2
        bend = jnp.where(xPx <= flat, bend, jnp.inf)
    return Accuracy(
        primal,
        dual,
        jnp.maximum(jnp.maximum(primal, dual), doubt),
        size,
        primal_tolerance,
        dual_tolerance,
        objective,
        gap,
        eps * (xPx + cx_size + by_size + hz_size),
        *certificate(pull, -by - hz, by_size + hz_size),
        *certificate(jnp.maximum(jnp.maximum(bend, Ax_top), Gx_top), -cx, cx_size),
    )


def certificate_tolerance(program: Program, stalled: Bool[Array, ""]) -> Scalar:
    """About 4e-11 in float64 and 2e-5 in float32; after a stall, 1e-7 and 8e-4."""
    strict = jnp.asarray(program.eps ** (2 / 3), program.dtype)
    return jnp.where(stalled, strict ** (2 / 3), strict)
