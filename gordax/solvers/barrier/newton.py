"""Newton's method on the primal barrier, at a fixed point of the central path."""

from typing import NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...presolve.program import Point
from ...trees import Rows, Scalar, largest
from ..base import Task
from ..line_search import barrier_slope, step_length
from ..two_barriers.side import Regularisation, Side, metric_rhs


class Primal(NamedTuple):
    """The primal barrier's Newton system at `s`."""

    side: Side
    descent: Rows
    """`−∇F(s)`."""

    @staticmethod
    def at(
        task: Task, system: NewtonSystem, point: Point, t: Scalar, reg_factor: Scalar
    ) -> "Primal":
        """Near the central path at `t`. For zero, the duals get the size of the slacks."""
        program = task.program
        cones = task.program.cones
        descent = -program.masked(cones.gradient(point.s))
        s = program.masked(point.s) / jnp.maximum(jnp.abs(program.h), 1)
        mu = jnp.where(t > 0, 1 / t, largest(s) / largest(descent))
        mu = jnp.where((mu > 0) & jnp.isfinite(mu), mu, 1)
        near = Regularisation.at(task, point.replace(z=mu * descent), reg_factor)
        return Primal(near.side(system, cones.metric(point.s), mu), descent)

    def norm(self, d: Point) -> Scalar:
        scaled = self.side.factored.metric.root(d.s)
        return jnp.sqrt(scaled @ scaled / self.side.weight)


def centring_step(
    task: Task, system: NewtonSystem, point: Point, mu: Scalar, reg_factor: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """A long step towards `z = −μ∇F(s)`, its decrement, and its length.

    It changes no residual. The new `z` is inside its cone if the decrement is below 1.
    """
    program = system.program
    primal = Primal.at(task, system, point, 0 * mu, reg_factor)
    (d,) = primal.side.solve(metric_rhs(program, primal.descent - point.z / mu))
    decrement = primal.norm(d)
    z = point.z + mu * d.z

    def slope(length: Scalar) -> Scalar:
        return z @ d.s / mu + barrier_slope(program.cones, point.s, d.s, length)

    length = step_length("long", slope, decrement, program.cones)
    x = point.x + length * d.x
    s = point.s + length * d.s
    return Point(x, point.y + mu * d.y, z, s), decrement, length
