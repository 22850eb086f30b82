"""The Newton system of one barrier, regularised as the default solver's is."""

from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ...cones.product import ProductMetric
from ...kkt import Factored, NewtonSystem, factor_within
from ...presolve import Point, Program, ProximalWeights, Task
from ...shapes import Rows, Scalar
from .barriers import mean_gap


def metric_rhs(program: Program, descent: Rows) -> Point:
    """The right-hand side with `descent` in the row of the metric, and nothing else."""
    x = jnp.zeros_like(program.c)
    y = jnp.zeros_like(program.b)
    z = jnp.zeros_like(program.h)
    return Point(x, y, z, program.masked(descent))


class BarrierSystem(NamedTuple):
    """The Newton system of a metric `H` of any magnitude, by the factor of `weight · H`."""

    factored: Factored
    weight: Scalar

    def mv(self, rows: Rows) -> Rows:
        """`H rows`."""
        return self.factored.metric.mv(rows) / self.weight

    @eqx.filter_jit
    def solve(self, *right_sides: Point) -> list[Point]:
        """Solve for several right-hand sides, which compile as one."""
        weight = self.weight

        def solve_one(rhs: Point) -> Point:
            weighted = Point(weight * rhs.x, rhs.y, rhs.z, weight * rhs.s)
            d = self.factored.solve_refined(weighted)
            return Point(d.x, d.y / weight, d.z / weight, d.s)

        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *right_sides)
        solved = jax.vmap(solve_one)(stacked)
        return [jax.tree.map(itemgetter(k), solved) for k in range(len(right_sides))]


class Regularisation(NamedTuple):
    """What a factorisation may neglect, by the sizes of the terms near a solution."""

    estimate: Point
    """The estimate of a solution."""
    proximal_weights: ProximalWeights
    weight_cap: Rows
    reg_factor: Scalar

    @staticmethod
    def at(task: Task, estimate: Point, reg_factor: Scalar) -> "Regularisation":
        program = task.program
        norms = task.criteria.norms
        estimate = program.reset_masked(estimate)
        measures = norms.measure(program, estimate)
        # At the start there are no terms yet, and μ stands in for them.
        mu = jnp.minimum(jnp.abs(mean_gap(program, estimate)), 1)
        measures = measures._replace(terms=measures.terms + mu)
        proximal_weights = norms.proximal_weights(program, estimate, measures)
        weight_cap = norms.weight_cap(program, measures)
        return Regularisation(estimate, proximal_weights, weight_cap, reg_factor)

    def factor(
        self, system: NewtonSystem, metric: ProductMetric, weight: Scalar
    ) -> BarrierSystem:
        """Factor a metric which, times `weight`, maps about the estimate's `s` to its `z`."""
        parts = metric.with_orthant(weight * metric.orthant).parts
        row_weights = jnp.where(system.program.flat_rows, 1, weight)
        weighted = ProductMetric(metric.cones, parts, row_weights)
        limits = (None, self.weight_cap)
        factored = factor_within(
            system,
            weighted,
            limits,
            self.reg_factor,
            self.estimate,
            self.proximal_weights,
        )
        return BarrierSystem(factored, weight)

    def factor_both(
        self,
        system: NewtonSystem,
        primal_metric: ProductMetric,
        dual_metric: ProductMetric,
        point: Point,
    ) -> tuple[BarrierSystem, BarrierSystem]:
        """Factor `∇²F(s)` and `∇²F*(z)⁻¹` at `point`, or metrics of their size."""
        mu = mean_gap(system.program, point)
        primal = self.factor(system, primal_metric, mu)
        dual = self.factor(system, dual_metric, 1 / mu)
        return primal, dual
