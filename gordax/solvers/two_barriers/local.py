"""The primal barrier `F(s)` and the dual barrier `F*(z)`, taken together.

`jax.jit` here and in the line search only spares tracing the cones again at each use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...cones import InverseMetric, ProductMetric
from ...presolve.program import Point, Program
from ...trees import Flag, Rows, Scalar, largest
from ..line_search import barrier_slope
from ..start import resting


class Local(NamedTuple):
    """Both barriers, to second order at a point."""

    descent_s: Rows
    """`−∇F(s)`."""
    descent_z: Rows
    """`−∇F*(z)`."""
    metric: ProductMetric
    """`∇²F(s)`."""
    inverse: ProductMetric
    """`∇²F*(z)⁻¹`."""

    @staticmethod
    @jax.jit
    def at(program: Program, point: Point) -> "Local":
        cones = program.cones
        duals = program.cones.dual()
        local = Local(
            -program.masked(cones.gradient(point.s)),
            -program.masked(duals.gradient(point.z)),
            cones.metric(point.s),
            _inverted(duals.metric(point.z)),
        )
        # Near a curved boundary these cancel, so every use must see one rounding.
        return jax.lax.optimization_barrier(local)

    def squared_norm(self, d: Point) -> Scalar:
        primal = self.metric.root(d.s)
        dual = self.inverse.inverse_root_t(d.z)
        return primal @ primal + dual @ dual


def _inverted(metric: ProductMetric) -> ProductMetric:
    """`H⁻¹`. That of a conjugate barrier is the cone's own kind of metric."""
    orthant, *own = metric.parts
    parts = (p.inner if isinstance(p, InverseMetric) else InverseMetric(p) for p in own)
    orthant = jax.tree.map(jnp.reciprocal, orthant)
    return ProductMetric(metric.cones, (orthant, *parts), None)


@jax.jit
def inside(program: Program, point: Point) -> Flag:
    """Whether `s` and `z` are in the interiors of their cones."""
    point = resting(program, point)
    return program.cones.contains(point.s) & program.cones.dual().contains(point.z)


def joint_slope(program: Program, point: Point, d: Point, length: Scalar) -> Scalar:
    """The derivative of both barriers along `d`, which is +inf outside."""
    primal = barrier_slope(program.cones, point.s, d.s, length)
    return primal + barrier_slope(program.cones.dual(), point.z, d.z, length)


def total_degree(program: Program) -> Scalar:
    """The parameter of `F(s) + F*(z) − ln τ`, on the rows that are not masked."""
    idle = jnp.sum(~program.row_mask).astype(program.dtype)
    dual = program.cones.dual().degree(program.dtype) - idle
    return program.degree + dual + 1


def has_escaped(program: Program, point: Point, power: float) -> Flag:
    """Whether a point has left the unit size behind, by `eps` to minus this power."""
    # A distant bound counts no more than a near one.
    s = program.masked(point.s) / jnp.maximum(jnp.abs(program.h), 1)
    size = largest(s) + largest(point.x, point.y, program.masked(point.z))
    return size * program.eps**power > 1
