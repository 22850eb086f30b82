"""Newton's method on the primal barrier, at a fixed point of the central path."""

from typing import NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...presolve import Point, Program, Task
from ...reductions import largest
from ...shapes import Rows, Scalar
from ..line_search import barrier_slope, step_length
from ..two_barriers.single import BarrierSystem, Regularisation, metric_rhs


class PrimalBarrier(NamedTuple):
    """The primal barrier to second order at `s`, with its Newton system."""

    system: BarrierSystem
    descent: Rows
    """`−∇F(s)`."""

    @staticmethod
    def at(
        task: Task, system: NewtonSystem, point: Point, t: Scalar, reg_factor: Scalar
    ) -> "PrimalBarrier":
        """Near the central path at `t`. For zero, the duals get the size of the slacks."""
        program = task.program
        cones = program.cones
        descent = -program.masked(cones.gradient(point.s))
        s = program.masked(point.s) / jnp.maximum(jnp.abs(program.h), 1)
        mu = jnp.where(t > 0, 1 / t, largest(s) / largest(descent))
        mu = jnp.where((mu > 0) & jnp.isfinite(mu), mu, 1)
        estimate = point.replace(z=mu * descent)
        regularisation = Regularisation.at(task, estimate, reg_factor)
        factored = regularisation.factor(system, cones.metric(point.s), mu)
        return PrimalBarrier(factored, descent)

    def norm(self, d: Point) -> Scalar:
        """The local norm, `⟨∇²F(s) ds, ds⟩^½`."""
        scaled = self.system.factored.metric.root(d.s)
        return jnp.sqrt(scaled @ scaled / self.system.weight)


def long_step_length(
    program: Program, s: Rows, ds: Rows, cost_slope: Scalar, decrement: Scalar
) -> Scalar:
    """Search the line for the barrier plus a linear cost, which has this slope along it."""

    def slope(length: Scalar) -> Scalar:
        return cost_slope + barrier_slope(program.cones, s, ds, length)

    return step_length("long", slope, decrement, program.cones)


def centring_step(
    task: Task, system: NewtonSystem, point: Point, mu: Scalar, reg_factor: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """A long step towards `z = −μ∇F(s)`, its decrement, and its length.

    It changes no residual. The new `z` is inside its cone if the decrement is below 1.
    """
    program = system.program
    barrier = PrimalBarrier.at(task, system, point, jnp.zeros_like(mu), reg_factor)
    (d,) = barrier.system.solve(metric_rhs(program, barrier.descent - point.z / mu))
    decrement = barrier.norm(d)
    y = point.y + mu * d.y
    z = point.z + mu * d.z
    length = long_step_length(program, point.s, d.s, z @ d.s / mu, decrement)
    x = point.x + length * d.x
    s = point.s + length * d.s
    return Point(x, y, z, s), decrement, length
