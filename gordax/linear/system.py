"""The Newton system that every solver and the derivative share."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from ..cones.product import ProductMetric
from ..matrices import transposed_product
from ..program import Point, Program
from ..trees import (
    advance,
    choose,
    largest,
    reduce_together,
    times,
    while_loop,
    zeros_like,
)

_MAX_REFINEMENTS = 6


class Factored(eqx.Module):
    """A factorisation of the symmetric system, for a metric `H`,

    P dx + Aᵀdy + Gᵀdz = rhs.x         G dx + ds = rhs.z
    A dx               = rhs.y         dz + H ds = rhs.s
    """

    program: Program
    metric: ProductMetric

    @abc.abstractmethod
    def solve(self, rhs: Point) -> Point:
        """Solve the regularised system. A failed factorisation gives NaN."""

    def defect(self, rhs: Point, d: Point) -> Point:
        """What `d` leaves of `rhs`. By default the last two rows hold exactly."""
        program, zeros = self.program, jnp.zeros_like(d.s)
        dual = program.quadratic(d.x) + transposed_product(program.A, d.y)
        dual += program.rows_t(d.z)
        return Point(rhs.x - dual, rhs.y - program.A @ d.x, zeros, zeros)

    def refine(
        self,
        rhs: Point,
        d: Point | None,
        primal: Float[ArrayLike, ""] = 0.0,
        dual: Float[ArrayLike, ""] = 0.0,
    ) -> Point:
        """Improve `d` until its primal and dual defects are this small, or stop falling.

        Refining the whole system, not the reduced one, is what recovers the digits of
        `dz` that a large `H` costs.
        """
        rounding = 4 * self.program.eps

        def measure(d: Point) -> tuple[Point, Array]:
            defect = self.defect(rhs, d)
            sizes = [defect.x, defect.y, defect.z, d.x, d.y, d.z, rhs.x, rhs.y]
            _, (x, y, z, *rest) = reduce_together([], [jnp.abs(v) for v in sizes])
            floor = rounding * sum(rest) + self.program.idle_dual
            error = jnp.maximum(y, z) / jnp.maximum(primal, floor)
            return defect, jnp.maximum(error, x / jnp.maximum(dual, floor))

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            d, defect, error, _, count = state
            better = advance(
                choose(count > 0, d, zeros_like(d)), 1.0, self.solve(defect)
            )
            defect, left = measure(better)
            more = (left > 1) & (left < 0.7 * error) & (count < _MAX_REFINEMENTS)
            return choose(left < error, better, d), defect, left, more, count + 1

        if d is None:
            # The first solve then happens in the loop, and is compiled only once.
            error = jnp.inf + largest(rhs)
            start = (times(jnp.nan, rhs), rhs, error, True, 0)
        else:
            defect, error = measure(d)
            start = (d, defect, error, error > 1, 1)
        return while_loop(lambda state: state[3], improve, start, error)[0]

    def solve_refined(self, rhs: Point) -> Point:
        """Solve to working precision."""
        return self.refine(rhs, None)


class NewtonSystem(eqx.Module):
    """What is known of the system before the metric is. It stays out of the loop."""

    program: Program
    solver: lx.AbstractLinearSolver

    @abc.abstractmethod
    def factor(
        self,
        metric: ProductMetric,
        caution: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
    ) -> Factored:
        """Factor once. `caution` multiplies the regularisation, which a point `near`
        the solution lets the system share fairly between the primal and the dual."""
