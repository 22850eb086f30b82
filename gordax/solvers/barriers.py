"""The primal barrier `F(s)` and the dual barrier `F*(z)`, taken together.

`jax.jit` here and in the line search only spares tracing the cones again at each use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..cones.product import Product, ProductMetric
from ..linear import NewtonSystem
from ..program import Point, Program
from ..trees import largest
from .base import Scalar
from .pair import Rows, Side, inverted
from .search import barrier_slope


class Local(NamedTuple):
    """Both barriers, to second order at a point."""

    pull_s: Rows
    """`−∇F(s)`."""
    pull_z: Rows
    """`−∇F*(z)`."""
    metric: ProductMetric
    """`∇²F(s)`."""
    inverse: ProductMetric
    """`∇²F*(z)⁻¹`."""

    @staticmethod
    @jax.jit
    def at(program: Program, point: Point) -> "Local":
        cones, duals = program.cones, program.cones.dual()
        local = Local(
            -program.masked(cones.gradient(point.s)),
            -program.masked(duals.gradient(point.z)),
            cones.metric(point.s),
            inverted(duals.metric(point.z)),
        )
        # Near a curved boundary these cancel, so every use must see one rounding.
        return jax.lax.optimization_barrier(local)

    def sides(
        self, system: NewtonSystem, point: Point, caution: Scalar
    ) -> tuple[Side, Side]:
        return (
            Side.of(system, self.metric, point.s, self.pull_s, caution),
            Side.of(system, self.inverse, self.pull_z, point.z, caution),
        )

    def squared_norm(self, d: Point) -> Scalar:
        primal, dual = self.metric.root(d.s), self.inverse.inverse_root_t(d.z)
        return primal @ primal + dual @ dual


@jax.jit
def inside(program: Program, point: Point) -> Bool[Array, ""]:
    """Whether `s` and `z` are in the interiors of their cones."""
    point = resting(program, point)
    return program.cones.contains(point.s) & program.cones.dual().contains(point.z)


def resting(program: Program, point: Point) -> Point:
    """The point with ones on its idle rows, where both barriers are then constant."""
    z, s = (jnp.where(program.live, v, 1) for v in (point.z, point.s))
    return Point(point.x, point.y, z, s)


def slope(program: Program, point: Point, d: Point, length: Scalar) -> Scalar:
    """The derivative of both barriers along `d`, which is +inf outside."""
    primal = barrier_slope(program.cones, point.s, d.s, length)
    return primal + barrier_slope(program.cones.dual(), point.z, d.z, length)


def dual_degree(program: Program) -> Scalar:
    """The dual barrier's parameter on the live rows."""
    idle = jnp.sum(~program.live).astype(program.dtype)
    return program.cones.dual().degree(program.dtype) - idle


def interior_guess(program: Program, guess: Point) -> Point:
    """The guess, with a central value for each slack or dual that is not inside."""
    program, guess = jax.lax.stop_gradient((program, resting(program, guess)))
    cones = program.cones
    s = jnp.where(
        _rows_inside(cones, guess.s), guess.s, cones.interior_point(program.dtype)
    )
    z = -cones.gradient(s)
    z = jnp.where(
        _rows_inside(cones.dual(), guess.z), guess.z, z / jnp.maximum(largest(z), 1)
    )
    x, y = (jnp.where(jnp.isfinite(v), v, 0) for v in (guess.x, guess.y))
    return resting(program, Point(x, y, z, s))


def _rows_inside(cones: Product, v: Rows) -> Bool[Array, " rows"]:
    whole = cones.join(lambda cone, v: jnp.full(v.shape, cone.contains(v)), v)
    return jnp.where(jnp.arange(v.size) < cones.orthant, v > 0, whole) & jnp.isfinite(v)
