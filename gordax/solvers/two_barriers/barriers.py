"""The primal barrier `F(s)` and the dual barrier `F*(z)`, taken together.

`jax.jit` here and in the line search only spares tracing the cones again at each use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...cones import DiagonalMetric, InverseMetric, Metric, ProductMetric
from ...presolve import Point, Program
from ...reductions import largest
from ...shapes import Flag, Rows, Scalar
from ..line_search import barrier_slope
from ..start import resting


class Barriers(NamedTuple):
    """Both barriers, to second order at a point."""

    descent_s: Rows
    """`−∇F(s)`."""
    descent_z: Rows
    """`−∇F*(z)`."""
    primal_metric: ProductMetric
    """`∇²F(s)`."""
    dual_metric: ProductMetric
    """`∇²F*(z)⁻¹`. Like the other, it maps a slack to a dual."""

    @staticmethod
    @jax.jit
    def at(program: Program, point: Point) -> "Barriers":
        cones = program.cones
        dual_cones = cones.dual()
        barriers = Barriers(
            descent_s=-program.masked(cones.gradient(point.s)),
            descent_z=-program.masked(dual_cones.gradient(point.z)),
            primal_metric=cones.metric(point.s),
            dual_metric=_inverted(dual_cones.metric(point.z)),
        )
        # Near a curved boundary these cancel, so every use must see one rounding.
        return jax.lax.optimization_barrier(barriers)

    def squared_norm(self, d: Point) -> Scalar:
        """`⟨∇²F(s) ds, ds⟩ + ⟨∇²F*(z) dz, dz⟩`."""
        primal = self.primal_metric.root(d.s)
        dual = self.dual_metric.inverse_root_t(d.z)
        return primal @ primal + dual @ dual


def _inverted(metric: ProductMetric) -> ProductMetric:
    """`H⁻¹`. That of a conjugate barrier is the cone's own kind of metric."""

    def inverse(part: Metric) -> Metric:
        return part.inner if isinstance(part, InverseMetric) else InverseMetric(part)

    _, *curved = metric.parts
    orthant = DiagonalMetric(jnp.reciprocal(metric.orthant))
    return ProductMetric(metric.cones, (orthant, *map(inverse, curved)), None)


@jax.jit
def is_interior(program: Program, point: Point) -> Flag:
    """Whether `s` and `z` are in the interiors of their cones."""
    point = resting(program, point)
    return program.cones.contains(point.s) & program.cones.dual().contains(point.z)


def joint_slope(program: Program, point: Point, d: Point, length: Scalar) -> Scalar:
    """The derivative of both barriers along `d`, which is +inf outside."""
    primal = barrier_slope(program.cones, point.s, d.s, length)
    dual = barrier_slope(program.cones.dual(), point.z, d.z, length)
    return primal + dual


def total_degree(program: Program) -> Scalar:
    """The parameter of `F(s) + F*(z) − ln τ`, on the rows that are not masked."""
    masked_rows = jnp.sum(~program.row_mask).astype(program.dtype)
    dual_degree = program.cones.dual().degree(program.dtype) - masked_rows
    return program.degree + dual_degree + 1


def mean_gap(program: Program, point: Point) -> Scalar:
    """`sᵀz/ν`, and 1 if every row is switched off."""
    gap = point.s @ program.masked(point.z)
    return jnp.where(program.degree > 0, gap / program.degree, 1)


def has_diverged(program: Program, point: Point, power: float) -> Flag:
    """Whether a point has grown beyond `eps` to minus this power."""
    # A distant bound counts no more than a near one.
    s = program.masked(point.s) / jnp.maximum(jnp.abs(program.h), 1)
    size = largest(s) + largest(point.x, point.y, program.masked(point.z))
    return size * program.eps**power > 1
