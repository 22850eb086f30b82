"""Proximal regularisation: factor with the weights `z/s` clipped, and let iterative
refinement correct the difference.

A row whose weight `z/s` is beyond the float type's range rounds every other term of its
columns away, and lets the duals of dependent rows grow without limit. Capping the weight
is a proximal term on its dual, and raising it is one on its slack (Pougkakiotis and
Gondzio, 2021). Neither moves the solution, since both vanish with the step.

The constants here size the shifts that each system adds to its diagonal: the primal `ρ` on
the variables, and the dual `δ` on the equalities. Unless they say otherwise, they count
multiples of `eps`, the rounding error of the arithmetic.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..cones import ProductMetric
from ..presolve import DataNorms, Measures, Point, ProximalWeights
from ..shapes import Rows, Scalar
from .system import Factored, NewtonSystem

PRIMAL_REG = 2
"""`ρ`, relative to the diagonal of the reduced matrix `M`. It makes `M` positive definite."""
DUAL_REG = 16
"""`δ`, relative to the diagonal of `AM⁻¹Aᵀ`. It is larger than `ρ`, since the duals of
dependent equalities move by the rounding error divided by `δ`."""
STANDARD_FORM_REG = 4
"""The shift of `AH⁻¹Aᵀ`, relative to its diagonal. It makes that matrix positive definite."""
PIVOT_LOWER_LIMIT_POWER = 0.65
"""A sparse factor's pivot is at least `eps` to this power of its column's weight. Its
inverse enters the pivots of the equalities, where it must leave digits for the others."""
RANGE_REG_POWER = 0.72
"""A two-sided row has `δ` at `eps` to this power. That leaves the same relative error in the
row, and rounding then costs the other rows `eps` to one minus this power."""
EQUAL_LIMITS_REG_POWER = 0.5
"""The same for a two-sided row with equal limits. A smaller `δ` would round away the small
weights along a linear program's optimal face."""


def factor_within(
    system: NewtonSystem,
    metric: ProductMetric,
    limits: tuple[Rows | None, Rows],
    reg_factor: Float[ArrayLike, ""],
    near: Point,
    proximal_weights: ProximalWeights,
) -> Factored:
    """Factor with the weights of the orthant's rows, which `metric` must hold in its
    first part alone, clipped to the `limits`."""
    program = system.program
    weights = metric.orthant
    size = weights.size
    lower, upper = limits
    if lower is not None:
        lower = lower[:size]
    clipped = jnp.clip(weights, lower, upper[:size])
    clipped = jnp.where(program.row_mask[:size], clipped, weights)
    inner = system.factor(
        metric.with_orthant(clipped),
        reg_factor,
        near,
        proximal_weights.times(reg_factor),
    )
    padding = (0, program.h.size - size)
    return _Proximal(
        program=program,
        metric=metric,
        inner=inner,
        weights=jnp.pad(weights, padding, constant_values=1),
        is_capped=jnp.pad(clipped < weights, padding),
        is_raised=None if lower is None else jnp.pad(clipped > weights, padding),
    )


def factor_at(
    system: NewtonSystem,
    metric: ProductMetric,
    norms: DataNorms,
    point: Point,
    measures: Measures,
    reg_factor: Float[ArrayLike, ""],
    least_size: Scalar | float = 0.0,
) -> Factored:
    """Factor with the regularisation that suits a point of these `measures`."""
    program = system.program
    proximal_weights = norms.proximal_weights(program, point, measures, least_size)
    limits = (None, norms.weight_cap(program, measures))
    return factor_within(system, metric, limits, reg_factor, point, proximal_weights)


class _Proximal(Factored):
    """Its directions satisfy `dz + H ds = rhs.s` for the true `H`."""

    inner: Factored
    weights: Rows
    """The true ones."""
    is_capped: Bool[Array, " rows"]
    is_raised: Bool[Array, " rows"] | None

    def solve(self, rhs: Point) -> Point:
        is_capped = self.is_capped
        weights = self.weights
        rhs_z = jnp.where(is_capped, rhs.z - rhs.s / weights, rhs.z)
        rhs_s = jnp.where(is_capped, 0, rhs.s)
        d = self.inner.solve(Point(rhs.x, rhs.y, rhs_z, rhs_s))
        ds = jnp.where(is_capped, (rhs.s - d.z) / weights, d.s)
        dz = d.z
        if self.is_raised is not None:
            dz = jnp.where(self.is_raised, rhs.s - weights * ds, dz)
        return Point(d.x, d.y, dz, ds)

    def delta(self) -> Float[Array, " p"]:
        return self.inner.delta()

    def defect(self, rhs: Point, d: Point) -> Point:
        defect = self.inner.defect(rhs, d)
        rows = jnp.where(self.is_capped, rhs.z - self.program.rows(d.x) - d.s, defect.z)
        return Point(defect.x, defect.y, rows, defect.s)
