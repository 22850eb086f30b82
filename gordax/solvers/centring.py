"""Newton's method on the primal barrier, at a fixed point of the central path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..linear import NewtonSystem
from ..program import Point
from ..trees import all_finite, choose, while_loop
from .base import Scalar
from .pair import Rows, Side, pulling
from .search import barrier_slope, settled, step_length

_MAX_STEPS = 40


class Primal(NamedTuple):
    """The primal barrier's Newton system at `s`."""

    side: Side
    pull: Rows
    """`−∇F(s)`."""

    @staticmethod
    def at(system: NewtonSystem, s: Rows, caution: Scalar) -> "Primal":
        cones = system.program.cones
        pull = -system.program.masked(cones.gradient(s))
        return Primal(Side.of(system, cones.metric(s), s, pull, caution), pull)

    def norm(self, d: Point) -> Scalar:
        scaled = self.side.factored.metric.root(d.s)
        return jnp.sqrt(scaled @ scaled / self.side.weight)


def centring_step(
    system: NewtonSystem, point: Point, mu: Scalar, caution: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """A long step towards `z = −μ∇F(s)`, its decrement, and its length.

    It changes no residual. The new `z` is inside its cone if the decrement is below 1.
    """
    program, primal = system.program, Primal.at(system, point.s, caution)
    (d,) = primal.side.solve(pulling(program, primal.pull - point.z / mu))
    decrement, z = primal.norm(d), point.z + mu * d.z

    def slope(length: Scalar) -> Scalar:
        return z @ d.s / mu + barrier_slope(program.cones, point.s, d.s, length)

    length = step_length("long", slope, decrement, bool(program.cones.stacks))
    x, s = point.x + length * d.x, point.s + length * d.s
    return Point(x, point.y + mu * d.y, z, s), decrement, length


def centred(
    system: NewtonSystem, point: Point, mu: Scalar, wanted: Bool[Array, ""]
) -> tuple[Point, Bool[Array, ""]]:
    """The central point with the residuals of `point`, and whether it was found."""

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, last, _, count = state
        moved, decrement, _ = centring_step(system, point, mu, jnp.ones_like(mu))
        finite = all_finite(moved)
        going = finite & ~settled(decrement, last) & (count < _MAX_STEPS)
        return *choose(finite, (moved, decrement), (point, last)), going, count + 1

    start = (point, jnp.inf + mu, wanted, 0)
    point, decrement, *_ = while_loop(lambda state: state[2], improve, start, mu)
    return point, decrement < 0.5
