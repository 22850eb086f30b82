"""The Newton system of one barrier, regularised as the default solver's is."""

from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ...cones.product import ProductMetric
from ...kkt import Factored, NewtonSystem, factor_within
from ...presolve import Point, Program, ProximalWeights
from ...trees import Rows, Scalar
from ..base import Task


def metric_rhs(program: Program, descent: Rows) -> Point:
    """The right-hand side with `descent` in the row of the metric, and nothing else."""
    x, y, z = map(jnp.zeros_like, (program.c, program.b, program.h))
    return Point(x, y, z, program.masked(descent))


class Regularisation(NamedTuple):
    """What a factorisation may neglect, by the sizes of the terms at a `point`."""

    point: Point
    """The estimate of a solution."""
    penalty: ProximalWeights
    cap: Rows
    reg_factor: Scalar

    @staticmethod
    def at(task: Task, point: Point, reg_factor: Scalar) -> "Regularisation":
        program = task.program
        norms = task.criteria.norms
        point = program.reset_masked(point)
        measures = norms.measure(program, point)
        # At the start there are no terms yet, and μ stands in for them.
        mu = jnp.minimum(jnp.abs(mean_gap(program, point)), 1)
        measures = measures._replace(terms=measures.terms + mu)
        penalty = norms.penalty(program, point, norms.sizes(measures), measures.duals)
        cap = norms.weight_cap(program, measures)
        return Regularisation(point, penalty, cap, reg_factor)

    def side(self, system: NewtonSystem, H: ProductMetric, weight: Scalar) -> "Side":
        """Factor a metric which, times `weight`, maps about the point's `s` to its `z`."""
        orthant, *curved = H.parts
        orthant = jax.tree.map(lambda diagonal: weight * diagonal, orthant)
        weights = jnp.where(system.program.flat_rows, 1, weight)
        H = ProductMetric(H.cones, (orthant, *curved), weights)
        point, penalty, cap, reg_factor = self
        factored = factor_within(system, H, (None, cap), reg_factor, point, penalty)
        return Side(factored, weight)

    def sides(
        self, system: NewtonSystem, primal: ProductMetric, dual: ProductMetric, u: Point
    ) -> tuple["Side", "Side"]:
        """Factor for `∇²F(s)` and `∇²F*(z)⁻¹` at `u`, or for metrics of their size."""
        mu = mean_gap(system.program, u)
        return self.side(system, primal, mu), self.side(system, dual, 1 / mu)


def mean_gap(program: Program, point: Point) -> Scalar:
    """`sᵀz/ν`, and 1 if every row is switched off."""
    gap = point.s @ program.masked(point.z)
    return jnp.where(program.degree > 0, gap / program.degree, 1)


class Side(NamedTuple):
    """One factored system, for a metric of any magnitude."""

    factored: Factored
    weight: Scalar

    def mv(self, rows: Rows) -> Rows:
        return self.factored.metric.mv(rows) / self.weight

    @eqx.filter_jit
    def solve(self, *sides: Point) -> list[Point]:
        """Solve for several right-hand sides, which compile as one."""

        def one(rhs: Point) -> Point:
            w = self.weight
            d = self.factored.solve_refined(Point(w * rhs.x, rhs.y, rhs.z, w * rhs.s))
            return Point(d.x, d.y / w, d.z / w, d.s)

        solved = jax.vmap(one)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *sides))
        return [jax.tree.map(itemgetter(k), solved) for k in range(len(sides))]
